# Volumes: ext4 filesystems on loop devices, which really fill up.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

mount_volumes() {
  local image
  for image in /var/lib/volumes/*.img; do
    [[ -f $image ]] || continue
    mountpoint -q "${image%.img}" || mount -o loop,X-mount.mkdir "$image" "${image%.img}"
  done
}

add_volumes() {
  local n id
  for n in $(seq "$nodes"); do
    for _ in $(seq "$1"); do
      id=node$n-$(openssl rand -hex 3)
      mkdir -p "$state/node$n/lib/volumes"
      mkfs.ext4 -q -m 0 "$state/node$n/lib/volumes/$id.img" "$2" >/dev/null
      "${self%/*}/volume" "node$n" "$id" "$2"
    done
    inside "node$n" "$self" mount-volumes
  done | kubectl apply -f - >/dev/null
}
