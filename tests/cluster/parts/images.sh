# Images made from local programs, since none can be pulled.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

# Programs go to /usr/local/bin; busybox gives the image a shell.
make_image() {
  local ref=$1 work root n
  work=$(mktemp -d "$state/image.XXXX") root=$work/root
  mkdir -p "$root"/{bin,usr/local/bin} && mkdir -m 1777 "$root/tmp"
  cp /bin/busybox "$root/bin/" && chroot "$root" /bin/busybox --install -s /bin
  if (($# > 1)); then
    cp -L "${@:2}" "$root/usr/local/bin/"
    { ldd "${@:2}" || true; } | awk '/^\t/ {for (i = 1; i <= NF; i++) if ($i ~ /^\//) print $i}' | sort -u |
      xargs -r cp -L --parents -t "$root"
  fi
  chmod -R a+rX "$root"
  umoci init --layout "$work/oci" && umoci new --image "$work/oci:${ref##*:}"
  umoci insert --image "$work/oci:${ref##*:}" "$root" /
  umoci config --image "$work/oci:${ref##*:}" --config.env PATH=/usr/local/bin:/bin \
    --config.cmd sh --config.cmd -c --config.cmd 'trap exit TERM; sleep 9999d & wait'
  for n in $(seq "$nodes"); do
    tar -C "$work/oci" -c . | inside "node$n" ctr -n k8s.io images import --local --base-name "${ref%:*}" - >/dev/null
  done
  rm -r "$work"
}

tag_image() {
  local n
  for n in $(seq "$nodes"); do inside "node$n" ctr -n k8s.io images tag "$1" "$2" >/dev/null; done
}
