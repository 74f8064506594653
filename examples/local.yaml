# A cache on this machine, with no cluster:
#
#   perdure run examples/local.yaml --dir data --port 6379
#
# Edits of this file are applied as they are saved.
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata:
  name: carts
spec:
  persistence:
    rdb:
      savePoints:
        - {seconds: 3600, changes: 1}
        - {seconds: 60, changes: 1000}
    aof:
      appendfsync: always
      rewrite: {maxBandwidth: 50Mi}
  backup:
    targets:
      - name: nearby
        schedule: "0 * * * *"
        volume:
          path: backups # relative to this file
  bootstrap:
    # An empty data directory is filled from the latest backup, if there is one.
    restore: {target: nearby, ifExists: true}
