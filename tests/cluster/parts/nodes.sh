# Nodes: containerd, the kubelet and kube-proxy.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

ipam_range() { echo "[{\"subnet\": \"$(pod_range "$@")\"}]"; }

run_node() {
  local node=node$1 home=$state/node$1 path
  hostname "$node"
  mkdir -p "$home"/{lib,log,cni,sysctl}
  # `ip netns exec` mounts a new /sys, without the cgroups. Each node gets a subtree of the caller's.
  mount -t tmpfs tmpfs /sys/fs/cgroup
  for path in cpu cpuacct cpuset memory devices freezer blkio pids; do
    mount -t cgroup -o $path,X-mount.mkdir cgroup /sys/fs/cgroup/$path
    mkdir -p "/sys/fs/cgroup/$path/$name-$node"
  done
  for path in cpus mems; do cat /sys/fs/cgroup/cpuset/cpuset.$path >"/sys/fs/cgroup/cpuset/$name-$node/cpuset.$path"; done
  # The kubelet sets these for the whole kernel. Give it copies.
  for path in vm/overcommit_memory vm/panic_on_oom kernel/panic kernel/panic_on_oops kernel/keys/root_max{keys,bytes}; do
    [[ -f /proc/sys/$path ]] || continue
    cat "/proc/sys/$path" >"$home/sysctl/${path##*/}"
    mount --bind "$home/sysctl/${path##*/}" "/proc/sys/$path"
  done
  mount -t tmpfs tmpfs /run
  mount --bind "$home/lib" /var/lib
  mount --bind "$home/log" /var/log
  mount --make-rshared /
  mount_volumes
  rm -rf /var/lib/cni
  cd "$home" || exit
  cat >cni/10-bridge.conflist <<END
{"cniVersion": "1.0.0", "name": "pods", "plugins": [{"type": "bridge", "bridge": "cni0", "isDefaultGateway": true,
 "hairpinMode": true, "ipam": {"type": "host-local", "ranges": [$(each_family ipam_range "$1")]}}]}
END
  cat >containerd.toml <<END
version = 3
imports = []
[plugins."io.containerd.internal.v1.opt"]
path = "/var/lib/containerd/opt"
[plugins."io.containerd.cri.v1.images".pinned_images]
sandbox = "localhost/pause:local"
[plugins."io.containerd.cri.v1.runtime"]
restrict_oom_score_adj = true
disable_apparmor = true
cni = {bin_dirs = ["/usr/lib/cni"], conf_dir = "$home/cni"}
END
  cat >kubelet.yaml <<END
apiVersion: kubelet.config.k8s.io/v1beta1
kind: KubeletConfiguration
authentication: {x509: {clientCAFile: $state/ca.crt}}
containerRuntimeEndpoint: unix:///run/containerd/containerd.sock
cgroupRoot: /$name-$node
failCgroupV1: false
failSwapOn: false
oomScoreAdj: 0
maxOpenFiles: 0
clusterDNS: ["$hub"]
clusterDomain: cluster.local
resolvConf: ""
volumePluginDir: /var/lib/kubelet/volume-plugins
imageGCHighThresholdPercent: 100
evictionHard: {memory.available: 100Mi}
syncFrequency: 5s
END
  containerd --config containerd.toml >>"$state/log/$node.containerd" 2>&1 &
  await ctr version
  kubelet --config kubelet.yaml --kubeconfig "$state/inner.kubeconfig" --node-ip "$(each_family node_ip "$1")" \
    >>"$state/log/$node.kubelet" 2>&1 &
  proxy "$node" &
  wait
}

start_node() {
  plug_node "$1"
  boot "node$1" run-node "$1"
  await inside "node$1" ctr version
}

set_freezer() {
  inside "node$1" tee "/sys/fs/cgroup/freezer/$name-node$1/freezer.state" <<<"$2" >/dev/null
}

kill_node() {
  # A frozen process does not die.
  find /sys/fs/cgroup/freezer -path "*/$name-node$1/freezer.state" -exec tee {} + <<<THAWED >/dev/null 2>&1 || true
  halt "node$1"
  ip -n "$name-hub" link del "node$1" 2>/dev/null || true
  ip netns del "$name-node$1" 2>/dev/null || true
}
