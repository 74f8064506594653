# Generated from operator/api by `make crds`. Do not edit.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    helm.sh/resource-policy: keep
  name: persistentcaches.perdure.dev
spec:
  group: perdure.dev
  names:
    categories:
    - perdure
    kind: PersistentCache
    plural: persistentcaches
    shortNames:
    - pcache
    singular: persistentcache
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Status
      type: string
    - jsonPath: .status.persistence
      name: Persistence
      type: string
    - jsonPath: .status.lastBackupTime
      name: Last backup
      type: date
    - jsonPath: .status.primary
      name: Primary
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1
    schema:
      openAPIV3Schema:
        description: A Redis-compatible store with its volume, its password and its backups.
        properties:
          metadata:
            type: object
          spec:
            description: 'What the cache should be. Every field has a default: `spec: {}` is a durable cache with a generated password.'
            properties:
              auth:
                description: How clients authenticate.
                properties:
                  passwordSecret:
                    description: A Secret in the cache's namespace whose key `password` holds the password. Unless set, one is generated. Either way, clients find it in the Secret NAME-auth.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
              backup:
                description: Copies of the data outside its volume.
                properties:
                  targets:
                    description: 'Where backups go. Targets are independent: one that fails does not delay another.'
                    items:
                      description: One place for backups. Give exactly one of s3 and volume.
                      properties:
                        name:
                          description: The name that a CacheBackup, bootstrap.restore and the status use for this target.
                          maxLength: 63
                          pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                          type: string
                        s3:
                          description: A bucket of Amazon S3 or of a compatible server.
                          properties:
                            bucket:
                              description: The name of a bucket that exists.
                              maxLength: 255
                              minLength: 3
                              pattern: ^[A-Za-z0-9][A-Za-z0-9._-]*$
                              type: string
                            credentialsSecret:
                              description: A Secret in the cache's namespace with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            endpoint:
                              description: The URL of an S3-compatible server, as in https://s3.example.com. Amazon's unless set.
                              maxLength: 512
                              pattern: ^https?://([A-Za-z0-9._-]+|\[[0-9A-Fa-f:.]+\])(:[0-9]{1,5})?(/[A-Za-z0-9._~/-]*)?$
                              type: string
                            prefix:
                              description: The folder in the bucket to keep backups under, as in prod/eu.
                              maxLength: 512
                              pattern: ^([A-Za-z0-9_=-][A-Za-z0-9_=.-]*(/|$))*$
                              type: string
                            region:
                              description: The bucket's region; us-east-1 unless set.
                              maxLength: 63
                              pattern: ^[A-Za-z0-9_-]+$
                              type: string
                          required:
                          - bucket
                          - credentialsSecret
                          type: object
                        schedule:
                          description: 'When to back up: five cron fields in UTC, as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly. Without it, the target takes only backups on demand.'
                          maxLength: 200
                          type: string
                          x-kubernetes-validations:
                          - message: must be five cron fields (minute 0-59, hour 0-23, day 1-31, month 1-12, weekday 0-7), as in "0 * * * *", or @hourly, @daily, @weekly, @monthly or @yearly
                            rule: self.matches('(?i)^(@(hourly|daily|weekly|monthly|yearly)|([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?(,([*]|([0-5]?[0-9])(-([0-5]?[0-9]))?)(/[1-9][0-9]?)?)* +([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?(,([*]|([01]?[0-9]|2[0-3])(-([01]?[0-9]|2[0-3]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|[12][0-9]|3[01])(-(0?[1-9]|[12][0-9]|3[01]))?)(/[1-9][0-9]?)?)* +([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?(,([*]|(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(-(0?[1-9]|1[0-2]|jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))?)(/[1-9][0-9]?)?)* +([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?(,([*]|([0-7]|sun|mon|tue|wed|thu|fri|sat)(-([0-7]|sun|mon|tue|wed|thu|fri|sat))?)(/[1-9][0-9]?)?)*)$')
                          - message: has a range that runs backwards
                            rule: self.findAll('[0-9]+-[0-9]+').all(r, int(r.find('^[0-9]+')) <= int(r.find('[0-9]+$')))
                          - message: names a date that never comes
                            rule: '!self.matches(''(?i) (3[01] +(0?2|feb)|31 +(0?[469]|11|apr|jun|sep|nov)) +[*]$'')'
                        volume:
                          description: A volume other than the cache's own.
                          properties:
                            claimName:
                              description: A PersistentVolumeClaim in the cache's namespace. Adding or removing a claim restarts the pod.
                              maxLength: 253
                              pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                              type: string
                            path:
                              description: A directory, for `perdure run` only. A cluster refuses it.
                              maxLength: 4096
                              minLength: 1
                              type: string
                          type: object
                          x-kubernetes-validations:
                          - fieldPath: .path
                            message: is for perdure run only; in a cluster, give claimName
                            rule: '!has(self.path)'
                          - fieldPath: .claimName
                            message: is required
                            rule: has(self.claimName) || has(self.path)
                      required:
                      - name
                      type: object
                      x-kubernetes-validations:
                      - message: needs exactly one of s3 and volume
                        rule: has(self.s3) != has(self.volume)
                    maxItems: 16
                    type: array
                    x-kubernetes-list-map-keys:
                    - name
                    x-kubernetes-list-type: map
                type: object
              bootstrap:
                description: Where the first content comes from. It acts only on an empty volume.
                properties:
                  restore:
                    description: Restore the latest backup before the server starts, if the volume holds no data.
                    properties:
                      ifExists:
                        default: false
                        description: Start empty if the target holds no backup, so that one manifest serves the first start and a recovery. A target that cannot be read is still an error.
                        type: boolean
                      target:
                        description: The name of one of backup.targets.
                        maxLength: 63
                        pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - target
                    type: object
                type: object
              instances:
                default: 1
                description: How many pods hold the data. Only 1 is supported.
                format: int32
                maximum: 1.0
                minimum: 1.0
                type: integer
              maxmemory:
                description: How much memory the data may take, as in 1536Mi; 0 means no limit. Unless set, it is three quarters of resources.limits.memory, or unlimited without one. Applied without a restart.
                maxLength: 32
                minimum: 0.0
                pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                x-kubernetes-int-or-string: true
              persistence:
                default:
                  aof:
                    appendfsync: everysec
                    enabled: true
                    rewrite:
                      minSize: 64Mi
                      percentage: 100
                  rdb:
                    savePoints:
                    - changes: 1
                      seconds: 3600
                    - changes: 100
                      seconds: 300
                    - changes: 10000
                      seconds: 60
                description: 'How the data is kept on the volume: RDB snapshots, the append-only file, both (the default) or neither. Applied without a restart.'
                properties:
                  aof:
                    default:
                      appendfsync: everysec
                      enabled: true
                      rewrite:
                        minSize: 64Mi
                        percentage: 100
                    description: 'The append-only file: a log of every write.'
                    properties:
                      appendfsync:
                        default: everysec
                        description: 'When the log is synced to disk: always (before each reply), everysec (a power cut loses at most a second) or no (left to the kernel). A killed process loses no acknowledged write in any of them.'
                        enum:
                        - always
                        - everysec
                        - 'no'
                        - false
                        x-kubernetes-preserve-unknown-fields: true
                      enabled:
                        default: true
                        description: Whether writes are logged. Without the log, a crash loses the writes since the last snapshot.
                        type: boolean
                      rewrite:
                        default:
                          minSize: 64Mi
                          percentage: 100
                        description: When and how fast the log is compacted.
                        properties:
                          maxBandwidth:
                            description: The most that a rewrite writes in a second, as in 50Mi. Unset or 0 means no cap.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                          minSize:
                            default: 64Mi
                            description: Do not rewrite a log smaller than this, as in 64Mi.
                            maxLength: 32
                            minimum: 0.0
                            pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                            x-kubernetes-int-or-string: true
                          percentage:
                            default: 100
                            description: Rewrite when the log has grown by this percentage since the last rewrite. 0 turns automatic rewrites off.
                            format: int32
                            maximum: 2147483647.0
                            minimum: 0.0
                            type: integer
                        type: object
                    type: object
                  rdb:
                    default:
                      savePoints:
                      - changes: 1
                        seconds: 3600
                      - changes: 100
                        seconds: 300
                      - changes: 10000
                        seconds: 60
                    description: Snapshots of the whole data set.
                    properties:
                      savePoints:
                        default:
                        - changes: 1
                          seconds: 3600
                        - changes: 100
                          seconds: 300
                        - changes: 10000
                          seconds: 60
                        description: A snapshot is saved when any of these is met, and at shutdown. An empty list turns snapshots off.
                        items:
                          description: Save once this much time has passed and this many changes were made since the last snapshot.
                          properties:
                            changes:
                              description: Changes since the last snapshot.
                              format: int32
                              maximum: 2147483647.0
                              minimum: 1.0
                              type: integer
                            seconds:
                              description: Seconds since the last snapshot.
                              format: int32
                              maximum: 2147483647.0
                              minimum: 1.0
                              type: integer
                          required:
                          - changes
                          - seconds
                          type: object
                        maxItems: 16
                        type: array
                    type: object
                type: object
              resources:
                description: CPU and memory of the server's container. A change restarts the pod.
                properties:
                  limits:
                    description: The most that the server may use.
                    properties:
                      cpu:
                        description: Cores, as in 2 or 500m.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+|m)?$
                        x-kubernetes-int-or-string: true
                      memory:
                        description: Bytes, as in 2Gi.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                        x-kubernetes-int-or-string: true
                        x-kubernetes-validations:
                        - message: must be at least 16Mi
                          rule: '!quantity(string(self)).isLessThan(quantity(''16Mi''))'
                    type: object
                  requests:
                    description: What the scheduler reserves for the server.
                    properties:
                      cpu:
                        description: Cores, as in 2 or 500m.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+|m)?$
                        x-kubernetes-int-or-string: true
                      memory:
                        description: Bytes, as in 2Gi.
                        maxLength: 32
                        minimum: 0.0
                        pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                        x-kubernetes-int-or-string: true
                    type: object
                type: object
                x-kubernetes-validations:
                - fieldPath: .requests.cpu
                  message: must not exceed the limit
                  rule: '!has(self.requests) || !has(self.requests.cpu) || !has(self.limits) || !has(self.limits.cpu) || !quantity(string(self.requests.cpu)).isGreaterThan(quantity(string(self.limits.cpu)))'
                - fieldPath: .requests.memory
                  message: must not exceed the limit
                  rule: '!has(self.requests) || !has(self.requests.memory) || !has(self.limits) || !has(self.limits.memory) || !quantity(string(self.requests.memory)).isGreaterThan(quantity(string(self.limits.memory)))'
              storage:
                default:
                  size: 1Gi
                description: The volume that holds the data. It is kept when the cache is deleted.
                properties:
                  size:
                    default: 1Gi
                    description: 'The size of the volume, as in 10Gi. Allow four times the size of the data: a snapshot, the log, and a second copy of each while it is rewritten. It cannot be changed.'
                    maxLength: 32
                    minimum: 0.0
                    pattern: ^[0-9]+(\.[0-9]+)?(Ki|Mi|Gi|Ti|k|M|G|T)?$
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be at least 1Mi
                      rule: '!quantity(string(self)).isLessThan(quantity(''1Mi''))'
                    - message: cannot be changed
                      rule: quantity(string(self)).compareTo(quantity(string(oldSelf))) == 0
                  storageClassName:
                    description: The volume's StorageClass; the cluster's default unless set. It cannot be changed.
                    maxLength: 253
                    pattern: ^[a-z0-9]([-a-z0-9]*[a-z0-9])?(\.[a-z0-9]([-a-z0-9]*[a-z0-9])?)*$
                    type: string
                type: object
                x-kubernetes-validations:
                - fieldPath: .storageClassName
                  message: cannot be changed
                  rule: has(self.storageClassName) == has(oldSelf.storageClassName) && (!has(self.storageClassName) || self.storageClassName == oldSelf.storageClassName)
            type: object
            x-kubernetes-validations:
            - fieldPath: .maxmemory
              message: must be less than resources.limits.memory
              rule: '!has(self.maxmemory) || !has(self.resources) || !has(self.resources.limits) || !has(self.resources.limits.memory) || quantity(string(self.maxmemory)).isLessThan(quantity(string(self.resources.limits.memory)))'
            - fieldPath: .bootstrap.restore.target
              message: must name one of backup.targets
              rule: '!has(self.bootstrap) || !has(self.bootstrap.restore) || has(self.backup) && has(self.backup.targets) && self.backup.targets.exists(t, t.name == self.bootstrap.restore.target)'
          status:
            description: What the operator last saw.
            properties:
              conditions:
                description: 'Ready: the server answers, with the current spec in force. Durable: writes reach the volume. BackupsCurrent: every target has the backup that its schedule calls for.'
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
              lastBackupTime:
                description: The time of the data in the newest backup on any target.
                format: date-time
                type: string
              observedGeneration:
                description: The metadata.generation that this status describes.
                format: int64
                type: integer
              persistence:
                description: The persistence mode, as in "RDB+AOF (everysec)".
                type: string
              primary:
                description: The pod that takes writes.
                type: string
              targets:
                description: The state of each backup target.
                items:
                  description: The state of one backup target.
                  properties:
                    error:
                      description: Why the last attempt failed, if it did.
                      type: string
                    lastBackup:
                      description: The name of its newest backup.
                      type: string
                    lastBackupTime:
                      description: The time of the data in its newest backup.
                      format: date-time
                      type: string
                    name:
                      description: The target's name.
                      type: string
                    nextBackupTime:
                      description: When the next scheduled backup starts.
                      format: date-time
                      type: string
                  required:
                  - name
                  type: object
                type: array
            type: object
        required:
        - spec
        title: PersistentCache
        type: object
        x-kubernetes-validations:
        - fieldPath: .metadata
          message: metadata.name must be at most 52 lower-case letters, digits and hyphens, starting with a letter and not ending with a hyphen, because Services and pods are named after it
          rule: size(self.metadata.name) <= 52 && self.metadata.name.matches('^[a-z]([-a-z0-9]*[a-z0-9])?$')
    served: true
    storage: true
    subresources:
      status: {}
