# Entry points. The README says what each needs.

TARGET := $(or $(CARGO_TARGET_DIR),target)
TOOLS := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/perdure/tools/bin
FUZZ := --manifest-path tests/fuzz/Cargo.toml

.PHONY: build demo dist check test test-full test-local test-e2e test-install e2e-kind lint bench bench-backup \
	bench-operator soak chaos fuzz crds reference tools

build:
	cargo build --release --locked

# Only the programs that it starts, and without the optimiser, which is most of a first build.
demo:
	cargo build --locked --profile demo -p perdure-cli -p perdure-server -p perdure-sidecar
	scripts/demo $(TARGET)/demo

dist: build
	scripts/dist $(TARGET)/release $(TARGET)/dist $(IMAGE)

# For each edit. Cargo lints and compiles only what changed, and the unit tests start no program.
check: lint
	tests/run --lib --bins

test: test-local test-e2e

# What takes a build of its own: the release image by the quick start, the last release, Flux and `cargo install`.
test-full: test test-install
	PERDURE_E2E_SUITES="quick_start upgrade flux" tests/e2e/run

# All but the Kubernetes suites. The tests start the programs, so those are built first.
test-local: tools
	cargo build --workspace --locked
	tests/cluster/build clients
	tests/run

test-e2e:
	tests/e2e/run

e2e-kind:
	PERDURE_E2E_CLUSTER=kind tests/e2e/run

test-install:
	tests/platform/cargo-install --debug --target-dir $(TARGET)

lint: tools
	cargo fmt --all --check
	cargo fmt $(FUZZ) --check
	cargo clippy --workspace --all-targets --locked -- -D warnings
	cargo clippy $(FUZZ) --all-targets --locked -- -D warnings
	git grep -lE '^(#!/usr/bin/env bash|# shellcheck shell=)' -- ':!*.md' ':!*.rs' | xargs $(TOOLS)/shellcheck -x
	$(TOOLS)/actionlint -shellcheck $(TOOLS)/shellcheck
	tests/clients/lint
	test -z "$$(gofmt -l tests/cluster tests/platform | tee /dev/stderr)"
	go vet -C tests/platform/argo .
	tests/cluster/helm lint --strict charts/perdure

bench:
	tests/install-tools redis bench
	cargo build --release --locked -p perdure-server -p perdure-bench
	$(TARGET)/release/perdure-bench $(ARGS)

bench-backup: tools build
	cargo build --release --locked -p perdure-backup-tests
	$(TARGET)/release/perdure-backup-bench $(ARGS)

bench-operator:
	PERDURE_E2E_PROFILE=release PERDURE_E2E_SUITES=fleet tests/e2e/run --nocapture

chaos:
	PERDURE_E2E_PROFILE=release PERDURE_FAILOVERS=100 PERDURE_E2E_SUITES=failover tests/e2e/run chaos

soak:
	PERDURE_CUTS=1000000 cargo test --release --locked -p perdure-server --test simulation -- --nocapture power_cuts

fuzz: tools
	tests/fuzz/run 300

crds:
	cargo run -p perdure-operator -- crds --out crds --out charts/perdure/files/crds
	scripts/manifests

reference:
	PERDURE_WRITE_REFERENCE=1 cargo test -p perdure-server --lib reference
	PERDURE_WRITE_REFERENCE=1 cargo test -p perdure-api --test reference

tools:
	tests/install-tools
	tests/clients/install
