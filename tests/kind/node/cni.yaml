# Stands in for kindnet, whose source is no Go module that a proxy serves: a bridge for each node's pods, and a route
# to each other node's. The routes are set again and again, because a node that is plugged in anew has lost them.
apiVersion: v1
kind: ServiceAccount
metadata: {name: routes, namespace: kube-system}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata: {name: routes}
rules: [{apiGroups: [""], resources: [nodes], verbs: [get, list, watch]}]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata: {name: routes}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: ClusterRole, name: routes}
subjects: [{kind: ServiceAccount, name: routes, namespace: kube-system}]
---
apiVersion: apps/v1
kind: DaemonSet
metadata: {name: routes, namespace: kube-system}
spec:
  selector: {matchLabels: {app: routes}}
  template:
    metadata: {labels: {app: routes}}
    spec:
      hostNetwork: true
      serviceAccountName: routes
      priorityClassName: system-node-critical
      terminationGracePeriodSeconds: 1
      tolerations: [{operator: Exists}]
      volumes: [{name: cni, hostPath: {path: /etc/cni/net.d}}]
      containers:
        - name: routes
          image: localhost/node-tools:offline
          securityContext: {capabilities: {add: [NET_ADMIN]}}
          env: [{name: NODE, valueFrom: {fieldRef: {fieldPath: spec.nodeName}}}]
          volumeMounts: [{name: cni, mountPath: /cni}]
          command:
            - sh
            - -c
            - |
              mkdir -p /tmp/nodes
              while sleep 1; do
                kubectl get nodes --watch -o jsonpath='{.metadata.name} {.spec.podCIDR} {.status.addresses[0].address}{"\n"}' |
                  while read -r node range address; do [ -z "$address" ] || echo "$range $address" >"/tmp/nodes/$node"; done
              done &
              until read -r range _ <"/tmp/nodes/$NODE"; do sleep 1; done
              echo '{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "isDefaultGateway": true,
                "hairpinMode": true, "ipam": {"type": "host-local", "dataDir": "/run/cni", "subnet": "'"$range"'"}}]}' >/cni/10-pods.conflist
              while sleep 1; do
                for node in /tmp/nodes/*; do
                  [ "$node" = "/tmp/nodes/$NODE" ] || { read -r range address <"$node" && ip route replace "$range" via "$address"; }
                done
              done
