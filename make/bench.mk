RUNTIME_PACKAGES := nodejs:node default-jdk-headless:javac python3-flask python3-pandas python3-gunicorn tzdata
TEST_PACKAGES += python3-flask python3-pandas python3-gunicorn tzdata xfsprogs:mkfs.xfs btrfs-progs:mkfs.btrfs

.PHONY: demo bench bench-live bench-long bench-cloud

demo: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	@go run -buildvcs=false ./internal/demo

bench: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	go test -p 1 -timeout 90m -run '^$$' -bench '^BenchmarkTarget$(ONLY)' -benchtime 1x -v ./...

# Each use adds a round to RESULTS, and reports the medians of all that are there. ONLY is a pattern for
# the runs, such as 'disk/tight'. FLAGS=-help lists the others.
RESULTS ?= bin/frontier.csv
bench-live: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	@mkdir -p bin
	go run -buildvcs=false ./e2e/frontier -results '$(RESULTS)' -plot '$(RESULTS:.csv=.svg)' -only '$(value ONLY)' $(FLAGS)

bench-long: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	go test -timeout 90m -run '^$$' -bench '^BenchmarkLongRun$$' -benchtime 1x -v ./e2e $(FLAGS)

# WAKES is a pattern for the workloads, and REPLAY one for the replay's runs. An empty one leaves that part out.
SLOWNESS ?= 20
WAKES ?= .
REPLAY ?= (plain-swap|keep-warm)/disk/(tight|cramped)
bench-cloud: need-root
	@scripts/need-packages qemu-system-x86 mmdebstrap e2fsprogs debian-archive-keyring
	@GO='$(GO)' SLOWNESS='$(SLOWNESS)' WAKES='$(WAKES)' REPLAY='$(REPLAY)' FLAGS='$(FLAGS)' REPLAY_FLAGS='$(REPLAY_FLAGS)' systemd/vm/bench-cloud \
		$(foreach need,$(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES),$(firstword $(subst :, ,$(need))))
