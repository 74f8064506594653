# The control plane and its credentials.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

kubeconfig() {
  cat <<END
apiVersion: v1
kind: Config
current-context: $name
contexts: [{name: $name, context: {cluster: $name, user: admin}}]
clusters: [{name: $name, cluster: {server: "$1", certificate-authority: $state/ca.crt}}]
users: [{name: admin, user: {token: "$(<"$state/token")"}}]
END
}

make_credentials() {
  local new=(openssl req -x509 -nodes -days 30 -newkey ec -pkeyopt ec_paramgen_curve:P-256)
  local leaf=(-CA ca.crt -CAkey ca.key -addext basicConstraints=CA:FALSE)
  cd "$state" || exit
  "${new[@]}" -subj /CN=ca -keyout ca.key -out ca.crt 2>/dev/null
  "${new[@]}" "${leaf[@]}" -subj /CN=api/O=system:masters -keyout api.key -out api.crt \
    -addext "subjectAltName=IP:127.0.0.1,IP:$hub,IP:10.79.0.1,IP:fd79::1,DNS:kubernetes.default.svc" 2>/dev/null
  openssl genrsa -out accounts.key 2048
  openssl rand -hex 16 >token
  echo "$(<token),admin,admin,system:masters" >tokens.csv
  kubeconfig "https://$([[ $hub == *:* ]] && echo "[$hub]" || echo "$hub"):6443" >inner.kubeconfig
}

signal_api() { inside hub bash -c "kill -$1 $(<"$state/api.inner-pid")"; }

run_hub() {
  cd "$state" || exit
  hostname hub
  etcd --data-dir etcd --unsafe-no-fsync --log-level error >>log/etcd 2>&1 &
  kube-apiserver --etcd-servers http://127.0.0.1:2379 --advertise-address "$hub" \
    --service-cluster-ip-range "$(each_family service_range)" \
    --tls-cert-file api.crt --tls-private-key-file api.key --token-auth-file tokens.csv --authorization-mode RBAC \
    --kubelet-client-certificate api.crt --kubelet-client-key api.key --kubelet-preferred-address-types InternalIP \
    --service-account-issuer https://kubernetes.default.svc --service-account-key-file accounts.key \
    --service-account-signing-key-file accounts.key \
    --enable-admission-plugins OwnerReferencesPermissionEnforcement >>log/apiserver 2>&1 &
  echo $! >api.inner-pid
  socat UNIX-LISTEN:api.sock,fork,unlink-early TCP:127.0.0.1:6443 2>/dev/null &
  export KUBECONFIG=$state/inner.kubeconfig
  await kubectl get --raw /readyz
  kube-controller-manager --kubeconfig inner.kubeconfig --leader-elect=false --secure-port 0 --root-ca-file ca.crt \
    --service-account-private-key-file accounts.key --flex-volume-plugin-dir plugins >>log/controllers 2>&1 &
  kube-scheduler --kubeconfig inner.kubeconfig --leader-elect=false --secure-port 0 >>log/scheduler 2>&1 &
  printf '.:53 {\n bind %s\n errors\n kubernetes cluster.local {\n kubeconfig %s\n }\n}\n' "$hub" "$KUBECONFIG" >Corefile
  dns -conf Corefile >>log/dns 2>&1 &
  proxy node1 &
  wait
}
