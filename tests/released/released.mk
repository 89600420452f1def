.PHONY: released-programs released-fixtures test-upgrade

# The last release. Name it by its hash: a tag or a branch can move.
RELEASED_COMMIT = b482800
RELEASED_PROGRAMS = smc firewall-agent admin-tui

# Written last, so that an interrupted build is done again.
RELEASED_STAMP = target/released/built-$(RELEASED_COMMIT)

# The release's source in target/released/source, and its programs in target/released/bin.
released-programs: $(RELEASED_STAMP)

$(RELEASED_STAMP):
	@git cat-file -e '$(RELEASED_COMMIT)^{commit}' 2>/dev/null || { \
		echo "The released commit $(RELEASED_COMMIT) is not in this checkout." >&2; \
		echo "In a shallow clone, run 'git fetch --unshallow' first." >&2; \
		exit 1; }
	@tests/install-tools cc
	rm -rf target/released/built-* target/released/source target/released/bin
	mkdir -p target/released/source target/released/bin
	git archive --output target/released/source.tar $(RELEASED_COMMIT)
	tar --extract --touch --file target/released/source.tar --directory target/released/source
	rm target/released/source.tar
	cd target/released/source && cargo build --workspace --locked --target-dir ../build \
		$(addprefix --bin ,$(RELEASED_PROGRAMS))
	cp $(addprefix target/released/build/debug/,$(RELEASED_PROGRAMS)) target/released/bin/
	touch $@

# The released agent and client against this SMC, and an upgrade of a running fleet.
test-upgrade: export RUST_TEST_THREADS ?= 4
test-upgrade: system-packages released-programs
	$(BUILD) $(PROGRAMS)
	cargo test --workspace --locked --test upgrade

# Has the released programs write the files that `make test` opens. Run it once for each release.
released-fixtures: system-packages released-programs
	$(BUILD) --bin write-fixtures
	cargo run --quiet --bin write-fixtures -- tests/released/$(RELEASED_COMMIT)
