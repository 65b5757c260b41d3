GO ?= go
export GOFLAGS += -trimpath
# FIPS=1 links the validated Go Cryptographic Module, and turns its FIPS 140-3 mode on.
ifeq ($(FIPS),1)
export GOFIPS140 := v1.0.0
else ifneq ($(filter-out 0,$(FIPS)),)
$(error FIPS is "$(FIPS)": use FIPS=1, or leave it out)
endif
LINT_VERSION := 2.12.2
LINT_DIR := $(CURDIR)/bin/tools/lint-$(LINT_VERSION)
LINT := $(LINT_DIR)/bin/golangci-lint

.PHONY: quick release-record build demo run test-simplesamlphp test-389 test-kerberos test-oidc-peers test-node-saml test test-wrapped test-fips lint openapi clean drill torture endurance fuzz packages deb test-vm cluster-drill cluster-cost

build:
	$(GO) build -o bin/ ./cmd/...

demo:
	@.ci/need gcc libc6-dev softhsm2 xmlsec1 oathtool
	@echo "Building..."
	@$(MAKE) --no-print-directory --silent build
	@$(GO) run ./softhsm-test/demo bin/keyward

PORT ?= 8600
run:
	@.ci/need gcc libc6-dev softhsm2
	@echo "Building..."
	@$(MAKE) --no-print-directory --silent build
	@$(GO) build -o bin/tools/try ./softhsm-test/try
	@exec bin/tools/try -port $(PORT)

test-simplesamlphp:
	@.ci/need gcc libc6-dev softhsm2 oathtool openssl simplesamlphp php-cli php-xml php-mbstring
	KEYWARD_TEST_SIMPLESAMLPHP=1 $(GO) test ./softhsm-test/e2e -run TestSimpleSAMLphp

test-389:
	@.ci/need 389-ds-base libnss3-tools openssl
	KEYWARD_TEST_389=1 $(GO) test -count=1 ./internal/cli/ldapdir -run '^Test389$$'

# Debian 12's KDC discards every answer that has Message-Authenticator. KRB5 names the prefix of another build.
KRB5 ?= $(CURDIR)/bin/tools/krb5-1.22
test-kerberos:
	@.ci/need gcc libc6-dev softhsm2 oathtool
	@[ -x $(KRB5)/sbin/krb5kdc ] || micromamba create -q -y -p $(KRB5) --override-channels -c conda-forge krb5=1.22
	KEYWARD_TEST_KRB5=$(KRB5) $(GO) test -count=1 ./softhsm-test/e2e -run '^TestRADIUSHasAKDCIssueATicket$$'

# npm-NAME installs the peer in testdata/NAME, as its lock file pins it.
PEERS := $(CURDIR)/bin/tools/peers
npm-%:
	@for tool in node npm; do command -v $$tool >/dev/null || { echo "$$tool is missing: install it first" >&2; exit 1; }; done
	mkdir -p '$(PEERS)' && cp -r softhsm-test/e2e/testdata/$* '$(PEERS)/'
	cd '$(PEERS)/$*' && npm ci --ignore-scripts --no-audit --no-fund

test-node-saml: npm-node-saml
	@.ci/need gcc libc6-dev softhsm2 oathtool
	KEYWARD_TEST_NPM_PEERS='$(PEERS)' $(GO) test -count=1 -v ./softhsm-test/e2e -run '^TestNodeSAML$$'

# conda-forge's oauth2-proxy, and openid-client as its lock file pins it. It needs micromamba, Node.js 20 and npm.
test-oidc-peers: npm-openid-client
	@.ci/need gcc libc6-dev softhsm2 oathtool openssl apache2-bin libapache2-mod-auth-openidc
	@command -v micromamba >/dev/null || { echo "micromamba is missing: install it first" >&2; exit 1; }
	[ -x '$(PEERS)/oauth2-proxy/bin/oauth2-proxy' ] || \
		micromamba create -q -y -p '$(PEERS)/oauth2-proxy' --override-channels -c conda-forge oauth2-proxy=7.15.1
	KEYWARD_TEST_OIDC_PEERS='$(PEERS)' $(GO) test -count=1 -v ./softhsm-test/e2e -run '^Test(ModAuthOpenIDC|OAuth2Proxy|OpenIDClient)'

cluster-drill:
	@.ci/need gcc libc6-dev softhsm2 swtpm etcd-server oathtool
	$(GO) test -count=1 -v -timeout 20m ./softhsm-test/e2e -run '^TestClusterDrill$$' -cluster.long

# Rewrites the figures in docs/cluster.md. Run it on an idle machine.
cluster-cost:
	@.ci/need gcc libc6-dev softhsm2 etcd-server
	$(GO) test -count=1 -v -timeout 20m ./softhsm-test/e2e -run '^TestClusterCost$$' -cluster.long -update

packages:
	@.ci/need gcc libc6-dev $$(sort -u .ci/packages)

# The tests keep their files in memory where they can. SCRATCH=/tmp puts them on the disk.
SCRATCH ?= $(shell .ci/scratch)

# The tests that need no browser or server. testenv.Tool and testenv.Slow leave out the rest.
# Linking costs as much as the tests do, and Go's cache keeps no test binary. With -o it links only those that are stale.
# Two packages run for each core, because they often wait for the disk.
quick:
	@.ci/need gcc libc6-dev softhsm2
	TMPDIR=$(SCRATCH) $(GO) test -short -p $$(($$(nproc) * 2)) -vet=off -ldflags='-s -w' -o bin/quick/ ./...

# Without -count=1, Go would reuse an end-to-end result for binaries that have changed.
test: packages
	$(GO) run ./internal/testkit/summary $(GO) test -exec 'env TMPDIR=$(SCRATCH)' -json -race -count=1 -vet=off -ldflags=-w -parallel 4 -timeout 20m ./...

# The end-to-end tests, with every secret on SoftHSM wrapped.
test-wrapped: packages
	KEYWARD_TEST_SECRETS=wrapped $(GO) test ./softhsm-test/e2e -count=1 -parallel 4 -timeout 1h

# Logins, assertions, ceremonies, a restore and the report, on the FIPS build.
test-fips: packages
	GOFIPS140=v1.0.0 $(GO) test ./softhsm-test/e2e -count=1 -run '^Test(Report.*|LevelsFollowTheProofs|OIDCTokensAreAcceptedByJWCrypto|Drill)$$'

# The drills, the torture and the fuzzers in their long forms. "make test" runs each briefly.
drill: packages
	$(GO) test ./softhsm-test/e2e -run '^TestDrill$$' -count=1 -v

KILLS ?= 1000
DAMAGES ?= 500
SEED ?= 1
torture: packages
	$(GO) test ./softhsm-test/e2e -run '^TestTorture' -count=1 -v -timeout 3h -kills $(KILLS) -damages $(DAMAGES) -seed $(SEED)
	$(GO) test ./store/bolt -run '^Test(TortureOfPages|NothingThatBboltWrites)' -count=1 -v -timeout 1h -damages $(DAMAGES) -seed $(SEED)

# A million subscribers, then a million operations. Run it on an idle machine.
endurance: packages
	$(GO) test ./internal/cli/bench -run '^$$' -bench 'Scale|MillionOperations' -benchtime 1x -v -timeout 1h

FUZZTIME ?= 3m
fuzz: packages
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z0-9]*' . | while IFS=': ' read -r file _ target; do \
		echo "$$target in $${file%/*}"; \
		$(GO) test "$${file%/*}" -run '^$$' -fuzz "^$$target\$$" -fuzztime $(FUZZTIME) || exit; \
	done

# The linter opens the absolute paths that it finds in its own cache and in Go's cached cgo files.
# Neither may come from another checkout, so it has a cache for each and runs without -trimpath.
# "make test" has the same flags, -race too, so that the two share their compiled packages.
lint test: export GOFLAGS := $(filter-out -trimpath,$(GOFLAGS))
lint: $(LINT)
	@.ci/need gcc libc6-dev
	$(GO) vet -race ./...
	GOLANGCI_LINT_CACHE='$(LINT_DIR)/cache$(CURDIR)' GOFLAGS='$(GOFLAGS) -race' $(LINT) run ./...

# conda-forge's build saves minutes of compiling.
$(LINT):
	{ command -v micromamba >/dev/null && micromamba create -q -y -p $(LINT_DIR) --override-channels -c conda-forge golangci-lint=$(LINT_VERSION); } || \
		GOBIN=$(LINT_DIR)/bin $(GO) install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@v$(LINT_VERSION)

# The description is made from the routes' own types.
openapi:
	$(GO) test ./softhsm-test/e2e -run TestOpenAPIFile -update

# Run it on the commit that is released. From then on the tests refuse a break of what it records.
release-record:
	$(GO) test ./internal/testkit/compat -count=1 -run '^TestNothingReleasedIsBroken$$' -update

deb: VERSION ?= $(shell systemd/deb/version)
deb:
	@.ci/need gcc libc6-dev binutils git
	$(GO) build -ldflags '-w -X github.com/keyward/keyward/internal/version.version=$(VERSION)' -o bin/deb/ ./cmd/...
	rm -f dist/keyward_*.deb
	GO=$(GO) systemd/deb/build bin/deb dist '$(VERSION)'

# Installs the package in a Debian guest, logs in, reboots and logs in again.
GUEST = bin/vm/$(shell sha256sum softhsm-test/vm/base-image | cut -c1-8)
test-vm: deb
	@.ci/need qemu-system-x86 swtpm
	@mkdir -p $(GUEST)
	@[ -e $(GUEST)/root.img ] || { .ci/need debootstrap debian-archive-keyring e2fsprogs && \
		nice $$([ "$$(id -u)" = 0 ] || echo sudo --preserve-env=DEBIAN_MIRROR) softhsm-test/vm/base-image $(GUEST); }
	nice softhsm-test/vm/run $(GUEST) dist/keyward_*.deb

clean:
	rm -rf bin dist
