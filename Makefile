.PHONY: test lint demo bench soak system-packages

# The scenarios mostly wait, so more run at once than there are cores.
test: export RUST_TEST_THREADS ?= 4
test: system-packages
	cargo build --workspace --locked
	cargo test --workspace --locked

lint:
	cargo fmt --all --check
	cargo check --workspace --locked
	cargo clippy --workspace --all-targets --locked -- --deny warnings

demo: system-packages
	cargo build --workspace --locked
	cargo run --quiet --bin demo

# `make bench BENCH=space` runs one; ARGS go to it.
BENCH ?= $(patsubst bench-%,%,$(basename $(notdir $(wildcard tests/src/bin/bench-*))))
bench: system-packages
	cargo build --workspace --release --locked
	set -e; for name in $(BENCH); do cargo run --quiet --release --bin bench-$$name -- $(ARGS); done

soak: system-packages
	cargo build --workspace --release --locked
	cargo run --quiet --release --bin soak -- $(ARGS)

system-packages:
	@tests/install-tools nft ip unshare nsenter cc

-include $(wildcard */*.mk)
