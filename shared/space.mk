.PHONY: postgres-server model

test: postgres-server

# Debian keeps the server's programs off the PATH.
postgres-server:
	@command -v initdb >/dev/null || ls /usr/lib/postgresql/*/bin/initdb >/dev/null 2>&1 \
		|| tests/install-tools postgresql

# The space against its reference model, at length. `make model SEED=N CASES=1` repeats one case.
CASES ?= 1000000
model:
	MODEL_CASES=$(CASES) MODEL_SEED=$(or $(SEED),0) \
		cargo test --workspace --release --locked --test model agrees -- --nocapture
