# The one image: the operator, the server, the sidecar and the CLI.
# Releases pack these same programs, so they are built against the older glibc of Debian 12.
FROM rust:1.95-bookworm AS build
# Cargo's profile: release, or dev for the tests.
ARG PROFILE=release
WORKDIR /src
COPY . .
# With --workspace, dependencies have the features that the tests build them with, so the two can share a cache.
RUN --mount=type=cache,target=/usr/local/cargo/registry --mount=type=cache,target=/src/target \
    set -- perdure perdure-operator perdure-server perdure-sidecar && \
    cargo build --locked --profile "$PROFILE" --workspace $(printf -- '--bin %s ' "$@") && \
    cd "target/$(test "$PROFILE" = dev && echo debug || echo "$PROFILE")" && \
    install -D --strip -t /out "$@" && \
    ln -s perdure /out/kubectl-perdure

FROM debian:trixie-slim
# Backups to https endpoints need the public roots.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /out/ /usr/local/bin/
# A platform that assigns the user keeps it in the group 0.
RUN install -d -o 65532 -g 0 -m 770 /data
USER 65532:65532
WORKDIR /data
EXPOSE 6379
CMD ["perdure-server"]
