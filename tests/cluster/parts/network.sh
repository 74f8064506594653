# The network: a bridge in the hub's namespace, a cable to each node, and no route out.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

make_hub() {
  local family ip=(ip -n "$name-hub")
  add_namespace "$name-hub"
  "${ip[@]}" link add br0 type bridge
  "${ip[@]}" link set br0 up
  for family in "${families[@]}"; do
    "${ip[@]}" addr add "$(hub_ip "$family")/${link_bits[$family]}" dev br0
    "${ip[@]}" route add "$(service_range "$family")" dev br0
  done
  ip netns exec "$name-hub" sysctl -qw net.bridge.bridge-nf-call-ip{,6}tables=0
}

# An IPv6 address would be of no use for its first second, while the kernel looks for a duplicate.
add_namespace() {
  ip netns add "$1"
  ip netns exec "$1" sysctl -qwe net.ipv6.conf.{all,default}.accept_dad=0
  ip -n "$1" link set lo up
}

plug_node() {
  local ns=$name-node$1 family other
  add_namespace "$ns"
  ip -n "$name-hub" link add "node$1" type veth peer name eth0 netns "$ns"
  ip -n "$name-hub" link set "node$1" master br0 up
  ip -n "$ns" link set eth0 up
  for family in "${families[@]}"; do
    ip -n "$name-hub" route replace "$(pod_range "$family" "$1")" via "$(node_ip "$family" "$1")"
    ip -n "$ns" addr add "$(node_ip "$family" "$1")/${link_bits[$family]}" dev eth0
    ip -n "$ns" route add "$(service_range "$family")" via "$(hub_ip "$family")"
    for other in $(seq "$nodes"); do
      [[ $other == "$1" ]] || ip -n "$ns" route add "$(pod_range "$family" "$other")" via "$(node_ip "$family" "$other")"
    done
  done
  ip netns exec "$ns" sysctl -qwe net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1 \
    net.bridge.bridge-nf-call-ip{,6}tables=1
}

isolate_node() { ip netns exec "$name-node$1" "${self%/*}/isolate" "$hub"; }

heal_node() {
  ip -n "$name-hub" link set "node$1" master br0
  ip netns exec "$name-node$1" iptables --wait -F isolation 2>/dev/null || true
}

# kube-proxy counts on being restarted. It exits if its Node gets an address after it has waited 30 s for one.
proxy() {
  until kube-proxy --kubeconfig "$state/inner.kubeconfig" --proxy-mode iptables --cluster-cidr "$(each_family cluster_range)" \
    --conntrack-max-per-core 0 --oom-score-adj 0 --hostname-override "$1" >>"$state/log/$1.proxy" 2>&1; do sleep 1; done
}
