name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_call:

permissions:
  contents: read

env:
  CARGO_INCREMENTAL: 0
  RUSTUP_TOOLCHAIN: "1.95"

jobs:
  make:
    name: make ${{ matrix.goal }}
    runs-on: ubuntu-24.04
    timeout-minutes: 120
    strategy:
      fail-fast: false
      matrix:
        # e2e-kind builds the Dockerfile, and runs the Kubernetes suites on kind with that image.
        goal: [lint, test-local, test-install, e2e-kind]
    steps:
      - uses: actions/checkout@v5
        with:
          persist-credentials: false
          # `cargo install --git` cannot fetch from a shallow clone.
          fetch-depth: 0
      - uses: actions/setup-go@v6
        with:
          go-version-file: tests/cluster/go.mod
          cache: false
      # tests/install-tools takes some programs from conda-forge.
      - uses: mamba-org/setup-micromamba@v2
        with:
          init-shell: none
          micromamba-binary-path: /home/runner/.local/bin/micromamba
      - run: rustup toolchain install "$RUSTUP_TOOLCHAIN" --profile minimal --component clippy,rustfmt
      - uses: actions/cache@v5
        with:
          key: ${{ matrix.goal }}-${{ hashFiles('Cargo.lock', 'tests/install-tools', 'tests/clients/**', 'tests/cluster/go.sum') }}
          path: |
            ~/.cargo/registry
            ~/.cache/cluster
            ~/.cache/perdure
            target
      # With CI=true no test may be skipped, and some mount filesystems or enter a node's network.
      - run: |
          trap 'sudo chown -R "$USER" ~/.cargo ~/.cache .' EXIT
          git config --global --add safe.directory '*'
          sudo --preserve-env env "PATH=$PATH" "HOME=$HOME" make ${{ matrix.goal }}
