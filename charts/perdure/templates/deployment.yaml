apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "perdure.name" . }}
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "perdure.labels" . | nindent 4 }}
spec:
  # There is no leader election, so two must never run at once. Caches serve and back up while none does.
  replicas: 1
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "perdure.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- include "perdure.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "perdure.name" . }}
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "perdure.image" . | quote }}
          command: [perdure-operator, run, --image, {{ include "perdure.image" . | quote }}]
          ports:
            - name: probe
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /readyz
              port: probe
            periodSeconds: 2
            timeoutSeconds: 5
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
