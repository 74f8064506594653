# A cluster on which a cache of three instances has a node for each:
#   kind create cluster --config tests/kind/config.yaml
kind: Cluster
apiVersion: kind.x-k8s.io/v1alpha4
nodes:
  - role: control-plane
  - role: worker
  - role: worker
  - role: worker
kubeadmConfigPatches:
  # From Kubernetes 1.35 on, a kubelet refuses to start on cgroup v1 unless it is told to.
  - |
    kind: KubeletConfiguration
    failCgroupV1: false
