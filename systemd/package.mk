# Installing, and the test of the package in a virtual machine.

GO ?= go
PREFIX ?= /usr/local
DIST ?= dist
ARCHES ?= amd64 arm64
# v1.2.3 at a tag, v1.2.3+4.gabcdef0 four commits later, and counted from v0.0.0 before any tag.
GIT := git -c safe.directory='$(CURDIR)'
VERSION ?= $(shell { $(GIT) describe --tags --match 'v[0-9]*' || \
	{ count=$$($(GIT) rev-list --count HEAD) && $(GIT) log -1 --format="v0.0.0-$$count-g%h"; } || \
	echo v0.0.0; } 2>/dev/null | sed -E 's/-([0-9]+)-g/+\1.g/')

RELEASE_BUILD = CGO_ENABLED=0 $(GO) build -trimpath -buildvcs=false \
	-ldflags '-s -w -X github.com/spes/spes/agent.version=$(VERSION)'
HOST_ARCH = $(shell PATH='$(PATH)' $(GO) env GOHOSTARCH)
COMPLETIONS := bash:bash-completion/completions/spes zsh:zsh/site-functions/_spes fish:fish/vendor_completions.d/spes.fish
UNITS := spes.service spes-swap.service spes-zram.service
ROOT = $(DESTDIR)$(PREFIX)

.PHONY: install uninstall test-vm test-arm64 install-files FORCE
FORCE:

$(DIST)/spes-linux-%: FORCE
	GOOS=linux GOARCH=$* $(RELEASE_BUILD) -o $@ ./cmd/spes

install-files:
	install -D -m 755 $(DIST)/spes-linux-$(HOST_ARCH) '$(ROOT)/bin/spes'
	install -D -m 755 -t '$(ROOT)/lib/spes' systemd/swap systemd/zram
	install -D -m 644 -t '$(ROOT)/lib/systemd/system' $(addprefix systemd/,$(UNITS))
	cd '$(ROOT)/lib/systemd/system' && sed -i 's|=/usr/|=$(PREFIX)/|' $(UNITS)
	systemd/install-docs '$(ROOT)/share/doc/spes'
	page=$$($(DIST)/spes-linux-$(HOST_ARCH) man) && printf '%s\n' "$$page" | gzip -9n | install -D -m 644 /dev/stdin '$(ROOT)/share/man/man8/spes.8.gz'
	test -e '$(DESTDIR)/etc/spes/config.toml' || install -D -m 644 systemd/config.toml '$(DESTDIR)/etc/spes/config.toml'
	set -e; for pair in $(COMPLETIONS); do \
		script=$$($(DIST)/spes-linux-$(HOST_ARCH) completion $${pair%%:*}); \
		printf '%s\n' "$$script" | install -D -m 644 /dev/stdin '$(ROOT)'/share/$${pair#*:}; \
	done

install:
	@test -n '$(DESTDIR)' -o "$$(id -u)" = 0 || { echo 'make install needs root: sudo make install' >&2; exit 1; }
	@$(MAKE) -s $(DIST)/spes-linux-$(HOST_ARCH)
	@$(MAKE) -s install-files
	@echo 'Installed spes $(VERSION) under $(ROOT).'
	@test -n '$(DESTDIR)' || systemd/after-install

# The history, and a config that was edited, stay.
uninstall:
	@test -n '$(DESTDIR)' || PATH='$(PREFIX)/bin':$$PATH systemd/before-remove remove
	if cmp -s '$(ROOT)/share/doc/spes/config.toml' '$(DESTDIR)/etc/spes/config.toml'; then \
		rm '$(DESTDIR)/etc/spes/config.toml' && rmdir --ignore-fail-on-non-empty '$(DESTDIR)/etc/spes'; fi
	cd '$(ROOT)' && rm -rf bin/spes lib/spes $(addprefix lib/systemd/system/,$(UNITS)) share/man/man8/spes.8.gz \
		share/doc/spes $(foreach pair,$(COMPLETIONS),share/$(lastword $(subst :, ,$(pair))))
	@test -n '$(DESTDIR)' || systemd/after-remove

test-vm:
	scripts/need-packages qemu-system-x86 mmdebstrap e2fsprogs debian-archive-keyring
	+GO='$(GO)' MAKE='$(MAKE)' systemd/vm/test

test-arm64: need-root
	scripts/need-packages qemu-system-arm mmdebstrap e2fsprogs debian-archive-keyring kmod:depmod cpio:cpio xz-utils:xz
	+GO='$(GO)' MAKE='$(MAKE)' systemd/vm/test-arm64
