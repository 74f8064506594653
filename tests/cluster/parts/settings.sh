# The names, paths and addresses of a cluster.
# shellcheck shell=bash disable=SC2034
name=${CLUSTER_NAME:-perdure}
state=${CLUSTER_STATE:-/var/tmp/$name}
bin=${CLUSTER_BIN:-${XDG_CACHE_HOME:-$HOME/.cache}/cluster/bin}
nodes=${CLUSTER_NODES:-3}
self=$(realpath "${BASH_SOURCE[0]%/*}/../cluster")
read -ra families <<<"${CLUSTER_FAMILIES:-4}" # 4, 6, or "4 6"

# Each of these takes an IP family, and then a node's number. The hub is the control plane and DNS.
declare -A hubs=([4]=10.77.0.1 [6]=fd77::1) link_bits=([4]=24 [6]=64)
declare -A all_pods=([4]=10.78.0.0/16 [6]=fd78::/16) service_ranges=([4]=10.79.0.0/20 [6]=fd79::/112)
hub_ip() { echo "${hubs[$1]}"; }
node_ip() { echo "${hubs[$1]}$2"; }
pod_range() { if (($1 == 4)); then echo "10.78.$2.0/24"; else echo "fd78:$2::/64"; fi; }
cluster_range() { echo "${all_pods[$1]}"; }
service_range() { echo "${service_ranges[$1]}"; }

# What one of those gives for each of the cluster's families, with commas between.
each_family() {
  local family
  for family in "${families[@]}"; do "$1" "$family" "${@:2}"; done | paste -sd,
}

hub=$(hub_ip "${families[0]}")
