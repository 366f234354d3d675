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
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: {{ include "slotwise.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          command: [slotwise-operator, run]
          args:
            - --node-image={{ include "slotwise.image" . }}
            - --lease={{ include "slotwise.name" . }}
            {{- range .Values.namespaces }}
            - --namespace={{ . }}
            {{- end }}
            - --log-level={{ .Values.log.level }}
            {{- if .Values.log.json }}
            - --log-json
            {{- end }}
            {{- range .Values.imagePullSecrets }}
            - --node-pull-secret={{ . }}
            {{- end }}
          resources: {{- toYaml .Values.resources | nindent 12 }}
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
      {{- with .Values.imagePullSecrets }}
      imagePullSecrets:
        {{- range . }}
        - name: {{ . | quote }}
        {{- end }}
      {{- end }}
      {{- with .Values.priorityClassName }}
      priorityClassName: {{ . | quote }}
      {{- end }}
      nodeSelector: {{- toYaml .Values.nodeSelector | nindent 8 }}
      tolerations: {{- toYaml .Values.tolerations | nindent 8 }}
      {{- if .Values.affinity }}
      affinity: {{- toYaml .Values.affinity | nindent 8 }}
      {{- else }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: {{- include "slotwise.selector" . | nindent 20 }}
      {{- end }}
