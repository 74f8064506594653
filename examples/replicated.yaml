# Three instances, of which any one may be lost, with its volume, without losing an acknowledged write.
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata:
  name: ledger
spec:
  instances: 3
  resources:
    requests: {cpu: 500m}
    limits: {memory: 2Gi}
  storage: {size: 10Gi}
