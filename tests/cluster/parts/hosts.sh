# Hosts: process trees that stand in for machines.
# shellcheck shell=bash
# shellcheck source=settings.sh
source "${BASH_SOURCE[0]%/*}/settings.sh"

await() {
  local deadline=$((SECONDS + 180))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < deadline)) || { echo "timed out waiting for: $* (logs are in $state/log)" >&2; exit 1; }
    sleep 0.3
  done
}

# A host is a process tree with its own network, mounts, hostname and PIDs: killing its first process ends it all.
boot() {
  setsid ip netns exec "$name-$1" unshare --pid --fork --kill-child --mount --uts --cgroup --mount-proc \
    "$self" "${@:2}" </dev/null >>"$state/log/$1" 2>&1 &
  echo $! >"$state/$1.pid"
}

init_of() { tr -d ' ' <"/proc/$(<"$state/$1.pid")/task/$(<"$state/$1.pid")/children"; }

inside() { nsenter --target "$(init_of "$1")" --mount --net --pid --uts --cgroup "${@:2}"; }

halt() {
  local pid
  [[ -f $state/$1.pid ]] || return 0
  pid=$(<"$state/$1.pid")
  if grep -qsaF "$self" "/proc/$pid/cmdline"; then
    kill -KILL "$(init_of "$1")"
    await test ! -s "/proc/$pid/cmdline" -a ! -e "/proc/$pid/exe"
  fi
  rm "$state/$1.pid"
}
