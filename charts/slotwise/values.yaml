# The image of the operator, and of the nodes of every cluster that names none.
# No image is published: build it from the Dockerfile, and load or push it.
image:
  repository: slotwise
  tag: dev
  pullPolicy: IfNotPresent

# Names of Secrets for pulling it. Each namespace with a cluster needs them too.
imagePullSecrets: []

log:
  level: info
  json: false

# The rest applies to the operator's own pod.
resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 256Mi
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
