# sudo resets PATH, and Go is often in a place that it leaves out.
export PATH := $(PATH):/usr/local/go/bin:/snap/bin:/usr/sbin:/sbin

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
CONTAINER_PACKAGES := containerd:containerd runc:runc containernetworking-plugins iptables:iptables iproute2:ip util-linux:mkswap mount:swapon
# The race detector needs a C compiler.
TEST_PACKAGES := $(CONTAINER_PACKAGES) gcc:gcc libc6-dev e2fsprogs:mkfs.ext4 chromium:chromium nginx:nginx prometheus:promtool groff-base:groff
# These wait for a policy to learn, or repeat a fault many times.
LONG_TESTS := ^Test(TwentyFunctions|LeadersCall|TimerSleeps|Soak|KilledAtRandom|GossipPreloads|GossipSurvives|WorkersThatFork)
LIST_TESTS := go list -buildvcs=false -f '{{if or .TestGoFiles .XTestGoFiles}}{{.ImportPath}} {{.TestImports}} {{.XTestImports}}{{end}}' ./...
UNIT_PACKAGES := $$($(LIST_TESTS) | awk '!/internal\/rig/ {print $$1}')
IS_ROOT := $(filter 0,$(shell id -u))

.PHONY: build test test-long lint generate clean need-root

build:
	CGO_ENABLED=0 go build -o bin/spes ./cmd/spes

# The packages that use the rig go one at a time: they share the machine's swap, and measure slots
# against the real clock.
test:
	$(if $(IS_ROOT),@scripts/need-packages $(TEST_PACKAGES),@echo "Not root: the tests on containerd, eBPF and namespaces are left out. Use sudo make test for all.")
	go test -skip '^TestTrace' $(UNIT_PACKAGES)
	go test -race -p 1 -parallel 4 -timeout 40m -skip '$(LONG_TESTS)' $$($(LIST_TESTS) | awk '/internal\/rig/ {print $$1}')

# The race detector makes the unit tests several times as long, and the checks on whole traces too slow.
test-long: need-root
	@scripts/need-packages $(TEST_PACKAGES)
	go test -race $(UNIT_PACKAGES)
	go test -race -parallel 4 -timeout 40m -run '$(LONG_TESTS)' ./e2e
	$(if $(SPES_TRACES),go test -p 1 -timeout 20m -run '^TestTrace' ./agent/...,@echo "SPES_TRACES is not set: the checks on the Azure traces are left out.")

lint: $(LINT)
	@unformatted=$$(gofmt -l .) && test -z "$$unformatted" || { echo "gofmt would change: $$unformatted"; exit 1; }
	go vet -tags servers,platforms,twins ./...
	GOARCH=arm64 go vet ./cmd/... ./probes ./agent/lifecycle
	$(LINT) run ./...

$(LINT):
	GOBIN=$(CURDIR)/bin go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

generate:
	@scripts/need-packages clang:clang llvm:llvm-strip libbpf-dev linux-libc-dev
	BPF2GO_CFLAGS="-O2 -g -Wall -Werror -I/usr/include/$$(uname -m)-linux-gnu" go generate ./probes

clean:
	rm -rf bin dist

need-root:
	$(if $(IS_ROOT),@:,$(error this needs root: run it with sudo))

include systemd/package.mk make/*.mk
