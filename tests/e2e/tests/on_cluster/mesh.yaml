# Stands in for a mesh with strict mutual TLS, by what such a mesh does to a pod:
#  1. From before the first container, no traffic passes until the proxy runs. The proxy is an ordinary container.
#  2. Traffic to a pod's own address is carried only on the ports of its headless Service; the rest arrives without
#     a certificate, and is dropped.
#  3. HTTP probes go through the proxy.
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicy
metadata: {name: mesh}
spec:
  reinvocationPolicy: Never
  paramKind: {apiVersion: v1, kind: Service}
  matchConstraints:
    namespaceSelector: {matchLabels: {kubernetes.io/metadata.name: mesh}}
    objectSelector: {matchLabels: {perdure.dev/cache: carts}}
    resourceRules: [{apiGroups: [""], apiVersions: [v1], operations: [CREATE], resources: [pods]}]
  variables:
    - name: capture
      expression: >-
        "nft 'table inet mesh { set ports { type inet_service; elements = { 6380, 15020 }; };"
        + " chain incoming { type filter hook input priority 0; policy drop;"
        + " iif lo accept; ct state established accept; tcp dport @ports accept; };"
        + " chain outgoing { type filter hook output priority 0; policy drop; oif lo accept; }; }'"
    - name: proxy
      expression: >-
        "nft 'add element inet mesh ports { " + params.spec.ports.map(p, string(p.port)).join(", ") + " };"
        + " add rule inet mesh outgoing accept' && exec socat TCP-LISTEN:15020,fork,reuseaddr TCP:127.0.0.1:9379"
    - name: rights
      expression: '{"runAsUser": dyn(0), "runAsNonRoot": dyn(false), "capabilities": dyn({"add": ["NET_ADMIN"]})}'
  mutations:
    - patchType: JSONPatch
      jsonPatch:
        expression: >-
          (has(object.spec.containers[0].readinessProbe)
            ? [JSONPatch{op: "replace", path: "/spec/containers/0/readinessProbe/httpGet/port", value: 15020}] : [])
          + (has(object.spec.containers[0].startupProbe)
            ? [JSONPatch{op: "replace", path: "/spec/containers/0/startupProbe/httpGet/port", value: 15020}] : [])
          + (object.spec.?initContainers[?0].?livenessProbe.hasValue()
            ? [JSONPatch{op: "replace", path: "/spec/initContainers/0/livenessProbe/httpGet/port", value: 15020}] : [])
          + (object.spec.?initContainers[?0].?startupProbe.hasValue()
            ? [JSONPatch{op: "replace", path: "/spec/initContainers/0/startupProbe/httpGet/port", value: 15020}] : [])
          + (has(object.spec.initContainers) ? [] : [JSONPatch{op: "add", path: "/spec/initContainers", value: []}])
          + [
            JSONPatch{op: "add", path: "/spec/initContainers/0", value: Object.spec.initContainers{
              name: "capture", image: "SHELL_IMAGE", command: ["sh", "-c", variables.capture]}},
            JSONPatch{op: "add", path: "/spec/initContainers/0/securityContext", value: variables.rights},
            JSONPatch{op: "add", path: "/spec/containers/-", value: Object.spec.containers{
              name: "proxy", image: "SHELL_IMAGE", command: ["sh", "-c", variables.proxy]}},
            JSONPatch{op: "add", path: "/spec/containers/1/securityContext", value: variables.rights}
          ]
---
apiVersion: admissionregistration.k8s.io/v1
kind: MutatingAdmissionPolicyBinding
metadata: {name: mesh}
spec:
  policyName: mesh
  paramRef: {name: carts-pods, parameterNotFoundAction: Deny}
