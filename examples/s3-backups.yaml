# No acknowledged write is lost, even in a power cut, and a backup goes to S3 every hour.
# The same file serves the first start and a recovery: an empty volume is filled from the latest backup, if any.
apiVersion: v1
kind: Secret
metadata:
  name: s3
stringData:
  AWS_ACCESS_KEY_ID: replace-me
  AWS_SECRET_ACCESS_KEY: replace-me
---
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata:
  name: orders
spec:
  resources:
    requests: {cpu: 500m}
    limits: {memory: 2Gi}
  storage: {size: 10Gi}
  persistence:
    rdb:
      savePoints:
        - {seconds: 3600, changes: 1}
        - {seconds: 60, changes: 1000}
    aof:
      appendfsync: always
      rewrite: {percentage: 100, minSize: 64Mi, maxBandwidth: 50Mi}
  backup:
    targets:
      - name: offsite
        schedule: "0 * * * *"
        s3:
          bucket: backups
          prefix: prod
          endpoint: https://s3.example.com # leave it out for Amazon, and give a region
          credentialsSecret: s3
  bootstrap:
    restore: {target: offsite, ifExists: true}
