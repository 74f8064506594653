# The one image that holds the operator, the server and the sidecar. None is published: build the Dockerfile, push it
# to your registry and name it here.
image:
  repository: localhost/perdure
  # The chart's appVersion unless set. Running caches keep their image until their pod is next replaced.
  tag: ""

# Of the operator's container.
resources:
  requests:
    cpu: 10m
    memory: 32Mi
  limits:
    memory: 256Mi
