apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "slotwise.name" . }}
  namespace: {{ .Release.Namespace }}
  labels: {{- include "slotwise.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicas }}
  # Versions never take turns, lest they undo each other's rollouts. Clusters serve while there is none.
  strategy:
    type: Recreate
  selector:
    matchLabels: {{- include "slotwise.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- include "slotwise.labels" . | nindent 8 }}
    spec:
      serviceAccountName: {{ include "slotwise.name" . }}
      {{- include "slotwise.pod" . | nindent 6 }}
      containers:
        - name: operator
          {{- include "slotwise.container" . | nindent 10 }}
          ports:
            - {name: http, containerPort: 8080}
          command: [slotwise-operator, run]
          args:
            - --node-image={{ include "slotwise.image" . }}
            - --lease={{ include "slotwise.name" . }}
            {{- range .Values.namespaces }}
            - --namespace={{ . }}
            {{- end }}
            - --metrics-port=8080
            - --log-level={{ .Values.log.level }}
            {{- if .Values.log.json }}
            - --log-json
            {{- end }}
            {{- range .Values.imagePullSecrets }}
            - --node-pull-secret={{ . }}
            {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "slotwise.selector" . | nindent 20 }}
      {{- end }}
