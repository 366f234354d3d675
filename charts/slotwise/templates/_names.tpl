{{- define "slotwise.name" -}}
{{ printf "%s-operator" (.Release.Name | trunc 54) }}
{{- end }}

{{- define "slotwise.image" -}}
{{ required "image.repository is required" .Values.image.repository }}:{{ required "image.tag is required" .Values.image.tag | toString }}
{{- end }}

{{- define "slotwise.selector" -}}
app.kubernetes.io/name: slotwise-operator
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "slotwise.labels" -}}
{{ include "slotwise.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}
