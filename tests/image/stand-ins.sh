# Stand-ins for the Dockerfile's base images, for machines that reach no registry. debootstrap makes each from the
# Debian release in its tag, and the one for Rust gets this machine's toolchain and certificates.
# They bear the real images' names, so they are kept in a store of our own.
# shellcheck shell=bash

shopt -s inherit_errexit
images=${XDG_CACHE_HOME:-$HOME/.cache}/perdure/images
cargo_home=${CARGO_HOME:-$HOME/.cargo}

store() { buildah --root "$images/store" --runroot "$images/run" --storage-driver overlay "$@"; }

# bootstrap RELEASE PACKAGES: prints the name of a working container with a minimal Debian.
bootstrap() {
    local container root
    container=$(store from scratch) && root=$(store mount "$container")
    debootstrap --variant=minbase ${2:+"--include=$2"} "$1" "$root" >"$images/debootstrap.log" 2>&1 ||
        { tail "$images/debootstrap.log" >&2 && return 1; }
    rm -rf "$root"/var/cache/apt/archives/*.deb "$root"/var/lib/apt/lists/* "$root"/usr/share/{doc,info,locale,man}/*
    echo "$container"
}

# make_rust VERSION RELEASE
make_rust() {
    local container root toolchain
    [[ $(rustc --version) == "rustc $1"* ]] || { echo "the Dockerfile wants Rust $1, not $(rustc --version)" >&2 && return 1; }
    container=$(bootstrap "$2" g++,make,ca-certificates)
    root=$(store mount "$container") toolchain=$(rustc --print sysroot)
    mkdir "$root/usr/local/rust"
    cp -a "$toolchain"/{bin,lib} "$root/usr/local/rust/"
    cp /etc/ssl/certs/ca-certificates.crt "$root/etc/ssl/certs/"
    store config --env PATH=/usr/local/rust/bin:/usr/local/bin:/usr/sbin:/usr/bin --env "CARGO_HOME=$cargo_home" "$container"
    echo "$container"
}

# What this machine has compiled can be reused only if it has the C library of the Dockerfile's first stage.
build_dir() {
    if grep -qx VERSION_CODENAME=bookworm /etc/os-release; then
        realpath -m "${CARGO_TARGET_DIR:-${BASH_SOURCE[0]%/*}/../../target}"
    else
        echo "$images/target"
    fi
}

# Builds with Cargo's caches at the paths that they have outside, which is what lets Cargo reuse them.
build_on_stand_ins() {
    local built config
    built=$(build_dir)
    mkdir -p "$cargo_home/registry" "$built" "$images/tmp"
    config=$built/stand-in.toml
    printf '[build]\nbuild-dir = "%s"\n' "$built" >"$config"
    if [[ ${CARGO_INCREMENTAL:-} == 0 ]]; then echo 'incremental = false' >>"$config"; fi
    TMPDIR=$images/tmp store build --pull=never --isolation chroot --volume "$built:$built" \
        --volume "$cargo_home/registry:$cargo_home/registry" --volume "$config:$cargo_home/config.toml:ro" "$@"
}

install_builders() {
    ((EUID == 0)) || { echo "building the image needs a Docker engine, or else root" >&2 && return 1; }
    command -v buildah >/dev/null && command -v debootstrap >/dev/null && return
    apt-get update -q >&2
    DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends buildah debootstrap >&2
}

# provide_stand_ins DOCKERFILE
provide_stand_ins() {
    local image tag container
    install_builders
    mkdir -p "$images"
    while read -r image; do
        store inspect --type image "docker.io/library/$image" >/dev/null 2>&1 && continue
        echo "making a stand-in for $image, once" >&2
        tag=${image#*:}
        case $image in
        rust:*-*) container=$(make_rust "${tag%-*}" "${tag#*-}") ;;
        debian:*-slim) container=$(bootstrap "${tag%-slim}" "") ;;
        *) echo "there is no stand-in for $image" >&2 && return 1 ;;
        esac
        store commit --quiet --rm "$container" "docker.io/library/$image" >/dev/null
    done < <(awk '$1 == "FROM" { print $2 }' "$1")
}
