.PHONY: packages package-tools production-tools

# The three .deb files, in target/packages. PROFILE=dev makes them from a debug build.
PROFILE ?= release
TARGET := $(or $(CARGO_TARGET_DIR),target)
packages: package-tools
	$(BUILD) --profile $(PROFILE) $(PROGRAMS)
	packaging/build $(TARGET)/$(PROFILE:dev=debug) $(TARGET)/packages

package-tools:
	@tests/install-tools cc dpkg-deb

test: production-tools
production-tools: package-tools
	@tests/install-tools systemd-analyze faketime
