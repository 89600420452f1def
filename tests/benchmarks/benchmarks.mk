.PHONY: bench soak bench-cedar

# `make bench BENCH=space` runs one; ARGS go to it.
BENCH ?= $(patsubst bench-%,%,$(basename $(notdir $(wildcard tests/benchmarks/src/bin/bench-*))))
bench: system-packages
	$(BUILD) --release $(PROGRAMS) $(addprefix --bin bench-,$(BENCH))
	set -e; for name in $(BENCH); do cargo run --quiet --release --bin bench-$$name -- $(ARGS); done

soak: system-packages
	$(BUILD) --release $(PROGRAMS) --bin soak
	cargo run --quiet --release --bin soak -- $(ARGS)

# It starts from the workspace's lock file, so that it measures the same dependencies.
bench-cedar:
	cp Cargo.lock tests/benchmarks/cedar/
	cargo run --quiet --release --manifest-path tests/benchmarks/cedar/Cargo.toml --target-dir target
