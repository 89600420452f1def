.PHONY: test lint demo system-packages

# With `--workspace`, every build gives a dependency the same features, so none is built twice.
BUILD = cargo build --workspace --locked
PROGRAMS = --bin smc --bin firewall-agent --bin admin-tui

# The scenarios mostly wait, so more run at once than there are cores.
test: export RUST_TEST_THREADS ?= 4
test: system-packages
	$(BUILD) $(PROGRAMS) --bin demo --bin compare-import
	cargo test --workspace --locked

lint:
	cargo fmt --all --check
	cargo check --workspace --locked
	cargo clippy --workspace --all-targets --locked -- --deny warnings
	RUSTDOCFLAGS="--deny warnings" cargo doc --workspace --lib --no-deps --document-private-items --locked

demo: system-packages
	$(BUILD) --profile demo $(PROGRAMS) --bin demo
	cargo run --quiet --profile demo --bin demo

system-packages:
	@tests/install-tools nft ip unshare nsenter cc

-include $(wildcard */*.mk tests/*/*.mk)
