.PHONY: test-servers soak apidiff

# The releases. Their exported names must keep compiling.
RELEASED := b250e36 354cf1f
APIDIFF_VERSION := v0.0.0-20261211212107-2c960c75c82f
APIDIFF := bin/apidiff-$(APIDIFF_VERSION)

# The soak's short form is part of `make test`.
SOAK_PACKAGES := gunicorn python3-flask python3-uvicorn nginx nodejs:node
TEST_PACKAGES += $(SOAK_PACKAGES) git:git curl:curl busybox-static
SERVER_PACKAGES := $(SOAK_PACKAGES) npm:npm memcached python3-apscheduler postgresql etcd-server default-jdk-headless:javac

test-servers: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(SERVER_PACKAGES)
	go test -tags servers -count=1 -parallel 5 -timeout 20m ./e2e/servers

soak: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(SOAK_PACKAGES)
	go test -count=1 -timeout 60m -v -run '^TestSoak$$' ./e2e -full $(if $(SEED),-seed $(SEED))

apidiff: $(APIDIFF)
	scripts/apidiff $(APIDIFF) $(RELEASED)

$(APIDIFF):
	GOBIN=$(CURDIR)/bin go install golang.org/x/exp/cmd/apidiff@$(APIDIFF_VERSION)
	mv bin/apidiff $@
