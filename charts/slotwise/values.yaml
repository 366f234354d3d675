# The image of the operator, and of the nodes of every cluster that names none.
# No image is published: build it from the Dockerfile, and load or push it.
image:
  repository: slotwise
  tag: dev
  pullPolicy: IfNotPresent

# Names of Secrets for pulling it. Each namespace with a cluster needs them too.
imagePullSecrets: []

# The namespaces to watch, which must exist. The operator gets rights in these alone. Empty means all.
namespaces: []

# One is elected to act, and the others stand by.
replicas: 2

# A job brings the CRDs up to date before each install and upgrade. Without it, apply crds/ yourself.
skipCrdUpgrade: false

monitoring:
  # These two need the Prometheus operator's CRDs.
  podMonitor: false
  alerts: false
  # A ConfigMap for Grafana's sidecar.
  dashboard: false
  # For the selectors of Prometheus and Grafana.
  labels: {}

log:
  level: info
  json: false

# The rest applies to the operator's own pods.
resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 256Mi
nodeSelector: {}
tolerations: []
# Unless it is set, they prefer different hosts.
affinity: {}
priorityClassName: ""
