apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ include "slotwise.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "slotwise.name" . }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - apiGroups: [slotwise.dev]
    resources: [redisclusters]
    verbs: [get, list, watch]
  - apiGroups: [slotwise.dev]
    resources: [redisclusters/status, redisclusterbackups/status]
    verbs: [update]
  # It creates and deletes only those of a schedule.
  - apiGroups: [slotwise.dev]
    resources: [redisclusterbackups]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, create, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, create, patch, delete]
  # The operator deletes a volume only when its member has been emptied and has left.
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    verbs: [list, create, patch, delete]
  - apiGroups: [""]
    resources: [services]
    verbs: [get, create, patch]
  - apiGroups: [""]
    resources: [secrets]
    verbs: [get, list, watch, create, update, patch]
  - apiGroups: [networking.k8s.io]
    resources: [networkpolicies]
    verbs: [get, create, update, patch, delete]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, create, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
{{- $name := include "slotwise.name" . }}
{{- range .Values.namespaces | uniq }}
{{ include "slotwise.binding" (dict "root" $ "kind" "ClusterRole" "role" $name "namespace" .) }}
{{- else }}
{{ include "slotwise.binding" (dict "root" $ "kind" "ClusterRole" "role" $name) }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-hosts
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  # To move primaries off cordoned hosts.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
{{ include "slotwise.binding" (dict "root" $ "kind" "ClusterRole" "role" (print $name "-hosts")) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-election
  namespace: {{ .Release.Namespace }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update]
{{ include "slotwise.binding" (dict "root" $ "kind" "Role" "role" (print $name "-election") "namespace" .Release.Namespace) }}
