# A cluster that is backed up every night, and one backup of it now. First create the Secret:
#   kubectl create secret generic storage --from-env-file=FILE
# where FILE sets AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.
apiVersion: slotwise.dev/v1alpha1
kind: RedisCluster
metadata:
  name: shop
spec:
  shards: 3
  storage:
    size: 1Gi
  backups:
    destination:
      url: s3://my-bucket/redis
      region: eu-west-1
      secretName: storage
    schedule: "0 3 * * *"
    keep: 7
---
apiVersion: slotwise.dev/v1alpha1
kind: RedisClusterBackup
metadata:
  name: first
spec:
  cluster: shop
