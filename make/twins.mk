# The twin tests. ONLY is a pattern for their names, as for go test -run.

.PHONY: test-twins

TWIN_PACKAGES := nodejs:node gunicorn memcached postgresql bindfs

test-twins: need-root
	@scripts/need-packages $(CONTAINER_PACKAGES) $(TWIN_PACKAGES) npm:npm
	go test -tags twins -count=1 -parallel 4 -timeout 20m -run '$(value ONLY)' $(FLAGS) ./e2e/twins
