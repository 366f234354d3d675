apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: demo
spec:
  shards: 3
  replicasPerShard: 1
  resources:
    limits:
      memory: 256Mi
  storage:
    size: 1Gi
  config:
    maxmemory-policy: noeviction
