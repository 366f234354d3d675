{{- /* Helm never upgrades what is in crds/. The right to do so lasts only as long as this job. */ -}}
{{- define "slotwise.crdHook" -}}
name: {{ .Release.Name | trunc 54 }}-crds
labels:
  app.kubernetes.io/name: slotwise-crds
  app.kubernetes.io/instance: {{ .Release.Name | quote }}
annotations:
  helm.sh/hook: pre-install,pre-upgrade
  helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
{{- end }}
{{- if not .Values.skipCrdUpgrade }}
{{- $name := printf "%s-crds" (.Release.Name | trunc 54) }}
apiVersion: v1
kind: ServiceAccount
metadata:
  namespace: {{ .Release.Namespace }}
  {{- include "slotwise.crdHook" . | nindent 2 }}
    helm.sh/hook-weight: "-1"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  {{- include "slotwise.crdHook" . | nindent 2 }}
    helm.sh/hook-weight: "-1"
rules:
  - apiGroups: [apiextensions.k8s.io]
    resources: [customresourcedefinitions]
    resourceNames: [redisclusters.slotwise.dev, redisclusterbackups.slotwise.dev]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  {{- include "slotwise.crdHook" . | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: {{ $name }}
subjects:
  - kind: ServiceAccount
    name: {{ $name }}
    namespace: {{ .Release.Namespace }}
---
apiVersion: batch/v1
kind: Job
metadata:
  namespace: {{ .Release.Namespace }}
  {{- include "slotwise.crdHook" . | nindent 2 }}
    helm.sh/hook-weight: "1"
spec:
  backoffLimit: 3
  template:
    spec:
      restartPolicy: Never
      serviceAccountName: {{ $name }}
      {{- include "slotwise.pod" . | nindent 6 }}
      containers:
        - name: install
          command: [slotwise-operator, crd, --install]
          {{- include "slotwise.container" . | nindent 10 }}
{{- end }}
