# The twin tests. ONLY is a pattern for their names, as for go test -run.

.PHONY: test-twins test-twins-vm

TWIN_PACKAGES := nodejs:node gunicorn memcached postgresql bindfs

test-twins: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(TWIN_PACKAGES) npm:npm
	go test -tags twins -count=1 -parallel 4 -timeout 20m -run '$(value ONLY)' $(FLAGS) ./e2e/twins

# The same on pure cgroup v2, under emulation. MGLRU=on or MGLRU=off runs one of the two.
test-twins-vm: need-root
	@scripts/need-packages qemu-system-x86 mmdebstrap e2fsprogs debian-archive-keyring npm:npm
	@GO='$(GO)' ONLY='$(value ONLY)' MGLRU='$(MGLRU)' systemd/vm/test-twins \
		$(foreach need,$(CONTAINER_PACKAGES) $(TWIN_PACKAGES),$(firstword $(subst :, ,$(need))))
