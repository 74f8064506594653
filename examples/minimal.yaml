# The defaults: snapshots and a log synced every second, on a 1Gi volume, with a generated password.
# Clients find the address and the password in the Secret carts-auth.
apiVersion: perdure.dev/v1
kind: PersistentCache
metadata:
  name: carts
spec: {}
