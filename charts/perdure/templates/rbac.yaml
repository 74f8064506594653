{{- $role := ternary "ClusterRole" "Role" (empty .Values.watchNamespace) -}}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "perdure.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "perdure.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}
metadata:
  name: {{ include "perdure.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "perdure.labels" . | nindent 4 }}
rules:
  - apiGroups: [perdure.dev]
    resources: [persistentcaches, cachebackups]
    verbs: [get, list, watch]
  - apiGroups: [perdure.dev]
    resources: [persistentcaches/status, cachebackups/status]
    verbs: [patch]
  # A cache's objects. Clusters that enforce permissions on owner references want `delete` before
  # it may adopt the objects of a cache that was orphaned and applied again.
  # Without `escalate` and `bind`, it can grant a sidecar only rights that it has itself.
  - apiGroups: [""]
    resources: [configmaps, secrets, serviceaccounts, services]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [apps]
    resources: [statefulsets]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [rbac.authorization.k8s.io]
    resources: [roles, rolebindings]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, list, watch, create, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, list, watch, create, patch, delete]
  # `update` is for the sidecars, which elect the primary through the Lease.
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update, patch, delete]
  # To restart a pod whose spec changed. `get` and `patch` are for the sidecars, which label their pods.
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list, watch, patch, delete]
  # To grow and label a cache's claims. None can be deleted.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [get, list, watch, patch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
  # Only a StatefulSet's events say why its pod was refused.
  - apiGroups: [""]
    resources: [events]
    verbs: [list]
  # For the ids that OpenShift assigns to a namespace. A Role gives this right to its own.
  - apiGroups: [""]
    resources: [namespaces]
    verbs: [get]
  {{- if not .Values.watchNamespace }}
  # To tell that a pod has lost its node.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [get]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $role }}Binding
metadata:
  name: {{ include "perdure.name" . }}
  {{- with .Values.watchNamespace }}
  namespace: {{ quote . }}
  {{- end }}
  labels:
    {{- include "perdure.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $role }}
  name: {{ include "perdure.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "perdure.name" . }}
    namespace: {{ .Release.Namespace | quote }}
