RUNTIME_PACKAGES := nodejs:node default-jdk-headless:javac python3-flask python3-pandas python3-gunicorn tzdata
TEST_PACKAGES += python3-flask python3-pandas python3-gunicorn tzdata xfsprogs:mkfs.xfs btrfs-progs:mkfs.btrfs

.PHONY: demo bench bench-live

demo: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	@go run -buildvcs=false ./internal/demo

bench: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	go test -p 1 -timeout 90m -run '^$$' -bench '^BenchmarkTarget$(ONLY)' -benchtime 1x -v ./...

# ONLY='plain-swap|spes-limited' picks runs, and FLAGS='-limit 40' sets the replay's flags. Only the
# whole replay on its defaults redraws the manual's figure.
bench-live: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(RUNTIME_PACKAGES)
	go test -timeout 90m -run '^$$' -bench '^BenchmarkLive$$$(if $(ONLY),/^(always-on|$(ONLY))$$)' -benchtime 1x -v ./e2e \
		$(if $(ONLY)$(FLAGS),$(FLAGS),-plot $(CURDIR)/docs/live.svg)
