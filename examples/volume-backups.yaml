# Snapshots only, a password of your own, and a daily backup to a second volume.
apiVersion: v1
kind: Secret
metadata:
  name: sessions-password
stringData:
  password: replace-me
---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: backups
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 20Gi}
---
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata:
  name: sessions
spec:
  auth: {passwordSecret: sessions-password}
  persistence:
    rdb:
      savePoints: [{seconds: 60, changes: 1}]
    aof: {enabled: false}
  backup:
    targets:
      - name: nearby
        schedule: "@daily"
        volume: {claimName: backups}
