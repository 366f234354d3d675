{{- $monitoring := .Values.monitoring | default dict }}
{{- define "slotwise.monitoringMetadata" -}}
namespace: {{ .Release.Namespace }}
labels:
  {{- include "slotwise.labels" . | nindent 2 }}
  {{- with .Values.monitoring.labels }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end }}
{{- if $monitoring.podMonitor }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "slotwise.name" . }}
  {{- include "slotwise.monitoringMetadata" . | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "slotwise.selector" . | nindent 6 }}
  podMetricsEndpoints:
    # A cluster's metrics carry its own namespace.
    - port: http
      honorLabels: true
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "slotwise.name" . }}-members
  {{- include "slotwise.monitoringMetadata" . | nindent 2 }}
spec:
  namespaceSelector:
    {{- with .Values.namespaces }}
    matchNames: {{- toYaml . | nindent 6 }}
    {{- else }}
    any: true
    {{- end }}
  selector:
    matchLabels:
      app.kubernetes.io/name: slotwise-node
  podMetricsEndpoints:
    - port: http
      relabelings:
        - sourceLabels: [__meta_kubernetes_pod_label_slotwise_dev_cluster]
          targetLabel: redis_cluster
{{- end }}
{{- if $monitoring.alerts }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "slotwise.name" . }}
  {{- include "slotwise.monitoringMetadata" . | nindent 2 }}
spec: {{- .Files.Get "files/alerts.yaml" | nindent 2 }}
{{- end }}
{{- if $monitoring.dashboard }}
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "slotwise.name" . }}-dashboard
  {{- include "slotwise.monitoringMetadata" . | nindent 2 }}
    grafana_dashboard: "1"
data:
  slotwise.json: {{ .Files.Get "files/dashboard.json" | quote }}
{{- end }}
