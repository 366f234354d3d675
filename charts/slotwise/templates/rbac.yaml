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
    resources: [redisclusters/status]
    verbs: [update]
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
    verbs: [get, create]
  # To move primaries off cordoned hosts.
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [policy]
    resources: [poddisruptionbudgets]
    verbs: [get, create, patch, delete]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  name: {{ include "slotwise.name" . }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ include "slotwise.name" . }}
subjects:
  - kind: ServiceAccount
    name: {{ include "slotwise.name" . }}
    namespace: {{ .Release.Namespace }}
