.PHONY: oidc-provider

test: oidc-provider

# The real identity provider that the single sign-on scenarios log in at.
oidc-provider:
	@tests/install-tools node npm
	@mkdir -p target/oidc
	@cp tests/scenarios/identity/oidc/*.js target/oidc/
	@cmp -s tests/scenarios/identity/oidc/package.json target/oidc/installed.json || ( \
		cp tests/scenarios/identity/oidc/package.json target/oidc/ && cd target/oidc \
		&& npm install --no-package-lock --ignore-scripts --no-audit --no-fund --loglevel=error \
		&& cp package.json installed.json )
