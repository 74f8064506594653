{{- /* `helm upgrade --reuse-values` hides the defaults of newer values, so the templates need none but `image`. */ -}}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "perdure.metadata" (list . "" nil) | nindent 2 }}
spec:
  replicas: {{ ternary .Values.replicas 2 (hasKey .Values "replicas") }}
  # Two versions never take turns at leading. Caches serve, fail over and back up while no operator runs.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      {{- include "perdure.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "perdure.labels" . | fromYaml) (.Values.podLabels | default dict) | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "perdure.name" . }}
      enableServiceLinks: false
      {{- range $field := list "imagePullSecrets" "nodeSelector" "tolerations" "affinity" "priorityClassName" }}
      {{- with get $.Values $field }}
      {{- dict $field . | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              {{- include "perdure.selector" . | nindent 14 }}
      # The user is the image's, or the one that the platform assigns.
      securityContext:
        runAsNonRoot: true
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "perdure.image" . | quote }}
          {{- with .Values.image.pullPolicy }}
          imagePullPolicy: {{ . }}
          {{- end }}
          command: [perdure-operator, run, --image, $(CACHE_IMAGE)]
          env:
            # A variable, because Kustomize can rename an image there, and not in an argument.
            - name: CACHE_IMAGE
              value: {{ include "perdure.image" . | quote }}
            - name: PERDURE_LEASE
              value: {{ include "perdure.name" . | quote }}
            - name: PERDURE_IDENTITY
              valueFrom:
                fieldRef:
                  apiVersion: v1
                  fieldPath: metadata.name
            - name: PERDURE_LOG_FORMAT
              value: {{ .Values.logFormat | default "text" }}
            - name: PERDURE_LOG_LEVEL
              value: {{ .Values.logLevel | default "info" }}
            {{- with .Values.watchNamespace }}
            - name: PERDURE_WATCH_NAMESPACE
              value: {{ quote . }}
            {{- end }}
          ports:
            - name: probe
              containerPort: 8081
          readinessProbe:
            httpGet:
              path: /readyz
              port: probe
            periodSeconds: 2
            timeoutSeconds: 5
          # Once ready it stays ready, so this catches a hang, or a start that takes five minutes.
          livenessProbe:
            httpGet:
              path: /readyz
              port: probe
            timeoutSeconds: 5
            failureThreshold: 30
          resources:
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          terminationMessagePolicy: FallbackToLogsOnError
