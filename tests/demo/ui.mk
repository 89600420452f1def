.PHONY: screenshot ui-tour ui-tools

test bench: ui-tools

ui-tools: system-packages
	@tests/install-tools tmux

# The README's picture. It takes five minutes, which is how far back the sparklines go.
screenshot: ui-tools
	$(BUILD) $(PROGRAMS) --bin screenshot
	cargo run --quiet --bin screenshot -- docs/fleet.svg

# Every view at 80x24 and at 160x50, for looking over after a change.
ui-tour: ui-tools
	$(BUILD) $(PROGRAMS) --bin screenshot
	cargo run --quiet --bin screenshot -- --tour target/ui-tour
