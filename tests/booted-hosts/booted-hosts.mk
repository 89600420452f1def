.PHONY: test-hosts hosts-tools hosts-packages hosts-released-packages

HOSTS_PACKAGES = $(or $(PACKAGES),$(TARGET)/packages)
HOSTS_RELEASED = $(or $(RELEASED_PACKAGES),target/hosts/released-packages)

# Follows the manual on booted Debian hosts, as root. ARGS name groups of checks; ARGS=--help lists them.
# PACKAGES and RELEASED_PACKAGES name folders of ready packages, which are then not built.
test-hosts: hosts-tools $(if $(PACKAGES),,hosts-packages) $(if $(RELEASED_PACKAGES),,hosts-released-packages)
	@mkdir -p target/hosts
	$(if $(filter 0,$(shell id -u)),,sudo) env MIRROR='$(MIRROR)' \
		PACKAGES='$(HOSTS_PACKAGES)' RELEASED_PACKAGES='$(HOSTS_RELEASED)' python3 -B tests/booted-hosts $(ARGS)

hosts-tools:
	@tests/install-tools python3 debootstrap systemd-nspawn ssh ip unshare nsenter pgrep

# A debug build, unless the command line says PROFILE=release.
hosts-packages:
	rm -f $(HOSTS_PACKAGES)/*.deb
	$(MAKE) packages PROFILE=$(if $(filter file,$(origin PROFILE)),dev,$(PROFILE))

hosts-released-packages: package-tools released-programs
	rm -rf $(HOSTS_RELEASED)
	COMPRESSION=none target/released/source/packaging/build target/released/bin $(HOSTS_RELEASED)
