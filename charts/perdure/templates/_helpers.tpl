{{/* The name of the operator's objects. */}}
{{- define "perdure.name" -}}
{{ printf "%s-operator" .Release.Name }}
{{- end }}

{{- define "perdure.image" -}}
{{ printf "%s:%s" (required "image.repository is required" .Values.image.repository) (.Values.image.tag | default .Chart.AppVersion | toString) }}
{{- end }}

{{/* A Deployment's selector cannot change, so neither can these. */}}
{{- define "perdure.selector" -}}
app.kubernetes.io/name: perdure
app.kubernetes.io/instance: {{ .Release.Name | quote }}
app.kubernetes.io/component: operator
{{- end }}

{{- define "perdure.labels" -}}
{{ include "perdure.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
