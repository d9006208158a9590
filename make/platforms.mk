# The tests on real platforms. Their programs are cached in SPES_TOOLS.

export SPES_TOOLS ?= /var/cache/spes-test
PROVIDE := e2e/platforms/tools/provide
PLATFORM_PACKAGES = $(CONTAINER_PACKAGES) curl:curl debian-archive-keyring
SHOP_PACKAGES := postgresql redis-server python3-redis python3-rq python3-celery python3-psycopg2
PLATFORM_TEST := go test -tags platforms -count=1 -timeout 60m -v ./e2e/platforms -run
KUBERNETES_PARTS := busybox etcd kubelet control-plane containerd-2
CONTAINERD_VERSIONS ?= 1.6 1.7 2
GUEST = $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/spes/guest-$(firstword $(shell cksum <systemd/vm/build-guest))

.PHONY: kubernetes-tools demo-docker test-platforms test-nerdctl test-docker test-kubelet test-containerd-versions test-kubernetes-vm

demo-docker: need-root
	@scripts/need-packages $(PLATFORM_PACKAGES)
	@$(PROVIDE) busybox docker-26
	@go run -buildvcs=false ./e2e/platforms/demo

test-platforms: test-nerdctl test-kubelet test-kubernetes-vm test-docker test-containerd-versions

test-nerdctl: need-root
	@scripts/need-packages $(PLATFORM_PACKAGES)
	@$(PROVIDE) busybox nerdctl containerd-2
	PATH='$(SPES_TOOLS)'/containerd-2:$$PATH $(PLATFORM_TEST) '^TestNerdctl$$'

test-docker: need-root
	@scripts/need-packages $(PLATFORM_PACKAGES) $(RUNTIME_PACKAGES) $(SHOP_PACKAGES)
	@$(PROVIDE) busybox docker-20 docker-26
	$(PLATFORM_TEST) '^TestDocker' $(FLAGS)

kubernetes-tools: need-root
	@scripts/need-packages $(PLATFORM_PACKAGES) $(RUNTIME_PACKAGES) skopeo:skopeo docker-registry:docker-registry
	@$(PROVIDE) $(KUBERNETES_PARTS)

test-kubelet: kubernetes-tools
	$(PLATFORM_TEST) '^TestKubelet$$' $(FLAGS)
	$(PLATFORM_TEST) '^TestKubeletWithTheChart$$'
	$(PLATFORM_TEST) '^TestKubeletRunsThreeTimesThePods$$'

# The end-to-end suite, or those of its tests that ONLY matches, on each containerd.
test-containerd-versions: need-root
	@scripts/need-packages $(TEST_PACKAGES) debian-archive-keyring
	@$(PROVIDE) $(CONTAINERD_VERSIONS:%=containerd-%)
	@status=0; for version in $(CONTAINERD_VERSIONS); do ( \
		PATH='$(SPES_TOOLS)'/containerd-$$version:$$PATH; containerd --version; \
		go test -count=1 -parallel 4 -timeout 40m -run '$(ONLY)' ./e2e ) || status=1; \
	done; exit $$status

test-kubernetes-vm: need-root
	@scripts/need-packages $(PLATFORM_PACKAGES) qemu-system-x86 mmdebstrap e2fsprogs
	@$(PROVIDE) $(KUBERNETES_PARTS)
	@test -e '$(GUEST)/root.img' || systemd/vm/build-guest '$(GUEST)'
	$(PLATFORM_TEST) '^TestKubernetesOnCgroupV2$$' -guest '$(GUEST)'
