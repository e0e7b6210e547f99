# Each target installs what it needs first. See scripts/setup.

TARGET_DIR := $(abspath $(or $(CARGO_TARGET_DIR),target))
export FACETFS_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/facetfs/tools
export PATH := $(FACETFS_TOOLS)/bin:$(FACETFS_TOOLS)/venv/bin:$(PATH)

.PHONY: build debug demo test test-all test-guest test-pxe lint docs deb bench fuzz

build:
	scripts/setup build
	cargo build --locked --release

debug:
	scripts/setup build
	cargo build --locked

demo: debug
	scripts/setup test
	PATH="$(TARGET_DIR)/debug:$$PATH" scripts/demo

test:
	scripts/setup build test
	cargo test --locked --workspace

# The tests that `make test` leaves out: long ones, and those that need servers, tools or root.
test-all:
	scripts/setup build test test-all
	cargo test --locked --workspace -- --ignored --skip pxe::

# Boots Debian 12 in QEMU and installs the package there. It needs root.
test-guest: debug
	scripts/setup test-guest
	tests/guest/run.py $(or $(FACETFS_TEST_BINARY),$(TARGET_DIR)/debug/facetfs)

# Boots machines in QEMU from the mount, on a network of their own. It needs root.
test-pxe:
	scripts/setup build test test-pxe
	cargo test --locked --test integration -- --ignored --test-threads 1 pxe::

lint:
	scripts/setup build lint
	scripts/lint
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets --all-features -- -D warnings

docs: debug
	$(TARGET_DIR)/debug/facetfs manual > docs/commands.md

deb: build
	scripts/setup deb
	scripts/build-deb $(TARGET_DIR)/release/facetfs $(TARGET_DIR)

bench: build
	scripts/setup test bench
	cargo build --locked --release --example cache_client
	tests/bench/run.py $(TARGET_DIR)/release/facetfs $(BENCH)

fuzz:
	scripts/setup build
	scripts/fuzz 600 pack index tree stream
