# One backup of the cache in s3-backups.yaml, now. Follow it with
#   kubectl wait --for=condition=Complete cachebackup/before-upgrade --timeout=10m
apiVersion: perdure.dev/v1
kind: CacheBackup
metadata:
  name: before-upgrade
spec:
  cache: orders
  target: offsite # leave it out for every target
