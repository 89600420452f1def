.PHONY: import-tools compare-import

test: import-tools

import-tools:
	@tests/install-tools iptables-restore ipset

# Each dump in DUMPS against its import, through the kernel. ARGS go to the program.
DUMPS ?= tests/dumps
compare-import: system-packages import-tools
	$(BUILD) --bin admin-tui --bin compare-import
	cargo run --quiet --bin compare-import -- $(ARGS) $(DUMPS)
