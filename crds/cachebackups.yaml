# Generated from libs/api by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    helm.sh/resource-policy: keep
    kustomize.toolkit.fluxcd.io/prune: disabled
  name: cachebackups.perdure.dev
spec:
  group: perdure.dev
  names:
    categories:
    - perdure
    kind: CacheBackup
    plural: cachebackups
    singular: cachebackup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.cache
      name: Cache
      type: string
    - jsonPath: .spec.target
      name: Target
      type: string
    - jsonPath: .status.conditions[?(@.type=="Complete")].reason
      name: Status
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: One backup of a PersistentCache, taken now. Deleting it leaves the backup on its target.
        properties:
          metadata:
            type: object
          spec:
            description: What to back up, and where to. It cannot be changed.
            properties:
              cache:
                description: The name of a PersistentCache in this namespace.
                maxLength: 52
                pattern: ^[a-z]([-a-z0-9]*[a-z0-9])?$
                type: string
              keepFor:
                description: For how long the target's retention leaves the backup alone, as in 720h. Unless set, it stays until it is deleted from the target.
                maxLength: 32
                minLength: 2
                pattern: ^([0-9]{1,5}h)?([0-9]{1,6}m)?([0-9]{1,7}s)?([0-9]{1,9}ms)?$
                type: string
              target:
                description: The name of one of the cache's backup.targets; all of them unless set.
                maxLength: 63
                pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                type: string
            required:
            - cache
            type: object
            x-kubernetes-validations:
            - message: cannot be changed; create another CacheBackup
              rule: self == oldSelf
          status:
            default:
              observedGeneration: -1
            description: How the backup went.
            properties:
              conditions:
                description: 'Complete: every requested target still holds the backup. Failed: at least one never did, and no more is tried.'
                items:
                  description: Condition contains details for one aspect of the current state of this API Resource.
                  properties:
                    lastTransitionTime:
                      description: lastTransitionTime is the last time the condition transitioned from one status to another. This should be when the underlying condition changed. If that is not known, then using the time when the API field changed is acceptable.
                      format: date-time
                      type: string
                    message:
                      description: message is a human readable message indicating details about the transition. This may be an empty string.
                      type: string
                    observedGeneration:
                      description: observedGeneration represents the .metadata.generation that the condition was set based upon. For instance, if .metadata.generation is currently 12, but the .status.conditions[x].observedGeneration is 9, the condition is out of date with respect to the current state of the instance.
                      format: int64
                      type: integer
                    reason:
                      description: reason contains a programmatic identifier indicating the reason for the condition's last transition. Producers of specific condition types may define expected values and meanings for this field, and whether the values are considered a guaranteed API. The value should be a CamelCase string. This field may not be empty.
                      type: string
                    status:
                      description: status of the condition, one of True, False, Unknown.
                      type: string
                    type:
                      description: type of condition in CamelCase or in foo.example.com/CamelCase.
                      type: string
                  required:
                  - lastTransitionTime
                  - message
                  - reason
                  - status
                  - type
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              observedGeneration:
                description: The metadata.generation that this status describes.
                format: int64
                type: integer
              targets:
                description: The outcome on each target that has finished.
                items:
                  description: The outcome on one target.
                  properties:
                    backup:
                      description: The backup's name on the target.
                      type: string
                    bytes:
                      description: The backup's size on the target.
                      format: int64
                      type: integer
                    error:
                      description: Why there is no backup.
                      type: string
                    name:
                      description: The target's name.
                      type: string
                    time:
                      description: The time of the data in the backup.
                      format: date-time
                      type: string
                  required:
                  - name
                  type: object
                type: array
            type: object
        required:
        - spec
        title: CacheBackup
        type: object
    served: true
    storage: true
    subresources:
      status: {}
