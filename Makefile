# The Debian packages that the suites need. Building needs only Go.
PACKAGES := gcc libc6-dev tshark erlang-diameter erlang-dev erlang-ssl erlang-syntax-tools \
	freediameterd freediameter-extensions prometheus etcd-server nftables iproute2 git chromium sip-tester libxml2-utils openssl \
	snmptrapd
BPF_PACKAGES := clang-19 llvm-19
VM_PACKAGES := qemu-system-x86 busybox-static kmod iproute2 ethtool nftables git
INSTALL_PACKAGES := gcc libc6-dev git systemd libcap2-bin groff-base man-db

LINT_VERSION := v2.15.0
# A count, since go test can fail by itself when a time runs out.
FUZZ_TIME ?= 3000x
CACHE ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/msf
LINT := $(CACHE)/golangci-lint-$(LINT_VERSION)/golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

# $(call install,PACKAGES) installs those that are missing.
define install
@missing=$$(for p in $(1); do dpkg-query -W -f '$${db:Status-Status}' $$p 2>/dev/null | grep -qx installed || echo $$p; done); \
if [ -n "$$missing" ]; then \
	echo Installing $$missing; \
	$(SUDO) apt-get update -qq && \
	$(SUDO) env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $$missing >/dev/null; \
fi
endef

.PHONY: build package check test test-install test-vm test-vm-quick fuzz lint generate check-generated

build:
	CGO_ENABLED=0 go build -o bin/ ./cmd/...

package:
	@deploy/package/build

# Needs no root, and installs no Debian package.
check: lint
	MSF_UNIT_ONLY=true go test ./...

test:
	$(call install,$(PACKAGES))
	go test -race -count=1 -timeout 30m ./...

# With -race only to reuse what `make test` has compiled.
test-install:
	$(call install,$(INSTALL_PACKAGES))
	go test -race -tags install -count=1 -timeout 30m ./test/install

# Boots Debian's kernels with emulated NICs. VM_FLAGS may narrow it: see docs/how-to/run-the-tests.md.
test-vm: $(CACHE)/kernels/6.1 $(CACHE)/kernels/6.12
	$(call install,$(VM_PACKAGES))
	MSF_VM_KERNELS=$(CACHE)/kernels go test -tags vm -count=1 -timeout 90m -v ./test/vm $(VM_FLAGS)

test-vm-quick:
	@$(MAKE) --no-print-directory test-vm VM_FLAGS=-short

# The package is unpacked and not installed, so the host boots as before.
$(CACHE)/kernels/6.1: META := linux-image-amd64
$(CACHE)/kernels/6.12: META := linux-image-6.12-amd64
$(CACHE)/kernels/%:
	$(call install,kmod)
	rm -rf $@.new && mkdir -p $@.new
	$(SUDO) apt-get update -qq
	cd $@.new && apt-get download -qq $$(apt-cache depends $(META) | awk '/Depends: linux-image/ {print $$2; exit}')
	cd $@.new && dpkg-deb -x *.deb . && rm *.deb
	/sbin/depmod -b $@.new $$(ls $@.new/lib/modules)
	mv $@.new $@

fuzz:
	@grep -r --include='*_test.go' -o '^func Fuzz[A-Za-z]*' . | sort | while IFS=': ' read -r file _ name; do \
		echo "$$name in $${file%/*}"; \
		go test -run '^$$' -fuzz "^$$name\$$" -fuzztime $(FUZZ_TIME) -fuzzminimizetime 0s "$${file%/*}" </dev/null || exit 1; \
	done

lint: $(LINT)
	go vet -tags vm,install ./...
	go run ./test/style .
	$(LINT) run

$(LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)

generate:
	$(call install,$(BPF_PACKAGES))
	go generate ./dataplane/internal/bpf ./test/bench

# Fails if a BPF object in the tree is not what its C source gives.
check-generated:
	@sums=$$(sha256sum dataplane/internal/bpf/*_bpfel.* test/bench/*_bpfel.*) && $(MAKE) --no-print-directory generate && echo "$$sums" | sha256sum --check
