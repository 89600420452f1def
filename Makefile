.PHONY: test lint demo system-packages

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

system-packages:
	@tests/install-tools nft ip unshare nsenter cc

-include $(wildcard */*.mk tests/*/*.mk)
