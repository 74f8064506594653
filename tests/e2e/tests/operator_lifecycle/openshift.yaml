# Stands in for OpenShift's restricted-v2 constraint. In a namespace with a range of ids, a pod that names no user or
# fsGroup gets the first of the range, and one that names another is refused.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: assigned-ids}
spec:
  reinvocationPolicy: Never
  matchConstraints:
    namespaceSelector: {matchLabels: {openshift: "yes"}}
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  variables:
    - name: first
      expression: int(namespaceObject.metadata.annotations["openshift.io/sa.scc.uid-range"].split("/")[0])
  mutations:
    - patchType: ApplyConfiguration
      applyConfiguration:
        expression: >-
          Object{spec: Object.spec{securityContext: Object.spec.securityContext{
            runAsUser: object.spec.?securityContext.?runAsUser.orValue(variables.first),
            fsGroup: object.spec.?securityContext.?fsGroup.orValue(variables.first)}}}
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: assigned-ids}
spec: {policyName: assigned-ids}
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicy
metadata: {name: assigned-ids}
spec:
  matchConstraints:
    namespaceSelector: {matchLabels: {openshift: "yes"}}
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  variables:
    - name: first
      expression: int(namespaceObject.metadata.annotations["openshift.io/sa.scc.uid-range"].split("/")[0])
  validations:
    - expression: >-
        object.spec.securityContext.runAsUser == variables.first && object.spec.securityContext.fsGroup == variables.first
      message: the ids must be the namespace's
---
apiVersion: admissionregistration.k8s.io/v1
kind: ValidatingAdmissionPolicyBinding
metadata: {name: assigned-ids}
spec: {policyName: assigned-ids, validationActions: [Deny]}
