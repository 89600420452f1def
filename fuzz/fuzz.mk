.PHONY: fuzz lint-apart format-apart

# `make fuzz TARGETS=policy SECONDS=60` runs one. Inputs and findings stay in target/fuzz/.
TARGETS ?= $(basename $(notdir $(wildcard fuzz/targets/*.rs)))
SECONDS ?= 300

# libFuzzer's coverage needs only flags that the stable compiler has.
FUZZ_FLAGS = -Cpasses=sancov-module $(addprefix -Cllvm-args=-sanitizer-coverage-, \
	level=3 inline-8bit-counters pc-table trace-compares)
FUZZ_HOST = $(shell rustc --print host-tuple)

fuzz:
	@tests/install-tools g++
	cp Cargo.lock fuzz/
	RUSTFLAGS="$(FUZZ_FLAGS)" cargo build --release --manifest-path fuzz/Cargo.toml \
		--target $(FUZZ_HOST) --target-dir target/fuzz $(addprefix --bin ,$(TARGETS))
	set -e; for name in $(TARGETS); do \
		mkdir -p target/fuzz/corpus/$$name; \
		target/fuzz/$(FUZZ_HOST)/release/$$name target/fuzz/corpus/$$name fuzz/seeds/$$name \
			-max_total_time=$(SECONDS) -max_len=8192 -timeout=20 -verbosity=0 -print_funcs=0 -print_final_stats=1 \
			-artifact_prefix=target/fuzz/$$name-; \
	done

# The crates outside the workspace. Clippy has to compile Cedar, so `make lint` only checks their format.
APART = fuzz tests/benchmarks/cedar

lint: format-apart

format-apart:
	rustfmt --edition 2024 --check fuzz/*/*.rs tests/benchmarks/cedar/src/main.rs

lint-apart: format-apart
	set -e; for crate in $(APART); do \
		cp Cargo.lock $$crate/; \
		cargo clippy --manifest-path $$crate/Cargo.toml --target-dir target -- --deny warnings; \
	done
