# What a release holds: packages, binaries, the image and the chart. .github/workflows/release.yaml runs these for a tag.

# A tool that is not on the PATH comes from conda-forge.
export PATH := $(PATH):$(CURDIR)/bin/tools
CONDA_goreleaser := goreleaser=2.11.2
CONDA_helm := kubernetes-helm=4.2.0
CONDA_actionlint := actionlint=1.7.12
tool-%: FORCE
	@command -v $* >/dev/null || scripts/from-conda bin/tools $(CONDA_$*) $*

TAG ?= latest
NEED_REGISTRY = $(if $(REGISTRY),,$(error name where to push, as in REGISTRY=registry.example.org/team))
MANIFEST = { cat deploy/namespace.yaml; helm template spes deploy/chart --namespace spes | grep -v '^\# Source:'; }

.PHONY: package stage image push push-chart manifest test-release

package: tool-goreleaser
	VERSION='$(VERSION)' goreleaser release --snapshot --clean
	@mkdir -p $(DIST)
	@cp bin/release/*.deb bin/release/*.rpm bin/release/checksums.txt $(DIST)
	@for arch in amd64 arm64; do cp bin/release/spes_linux_$$arch*/spes $(DIST)/spes-linux-$$arch; done

# GoReleaser takes all but the binary from here.
stage:
	rm -rf bin/stage
	$(MAKE) install DIST=bin/stage DESTDIR=bin/stage PREFIX=/usr

image: $(ARCHES:%=$(DIST)/spes-linux-%)
	$(GO) run -buildvcs=false ./deploy/image $(DIST) $(ARCHES)

push:
	$(NEED_REGISTRY)
	@scripts/need-packages skopeo:skopeo
	@$(MAKE) -s image
	skopeo copy --all $(PUSH_FLAGS) oci-archive:$(DIST)/spes-image.oci 'docker://$(REGISTRY)/spes:$(TAG)'

# The chart that is pushed names the image that was.
push-chart: tool-helm
	$(NEED_REGISTRY)
	rm -rf bin/chart && mkdir -p bin && cp -r deploy/chart bin/chart
	sed -i 's|repository: localhost/|repository: $(REGISTRY)/|' bin/chart/values.yaml
	helm package bin/chart --version '$(VERSION:v%=%)' --app-version '$(TAG)' --destination $(DIST)
	helm push $(HELM_FLAGS) '$(DIST)/spes-$(VERSION:v%=%).tgz' 'oci://$(REGISTRY)/charts'

manifest: tool-helm
	$(MANIFEST) >deploy/kubernetes.yaml

test-release: need-root tool-actionlint tool-helm
	@scripts/need-packages skopeo:skopeo docker-registry:docker-registry rpm:rpm shellcheck:shellcheck iproute2:ip curl:curl
	actionlint
	helm lint --strict --quiet deploy/chart
	@$(MANIFEST) | diff deploy/kubernetes.yaml - || { echo 'The manifest differs from the chart: run make manifest.'; exit 1; }
	+MAKE='$(MAKE)' deploy/test-release
