.PHONY: host-scenario-tools

test: host-scenario-tools

# What the scenarios in host_setups/ need.
host-scenario-tools:
	@tests/install-tools socat faketime iptables-restore
