# Images come from archives, since none can be pulled.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

load_image() {
  local n
  for n in $(seq "$nodes"); do inside "node$n" ctr -n k8s.io images import --local - <"$1" >/dev/null; done
}

tag_image() {
  local n
  for n in $(seq "$nodes"); do inside "node$n" ctr -n k8s.io images tag "$1" "$2" >/dev/null; done
}
