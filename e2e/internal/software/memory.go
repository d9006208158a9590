package software

import (
	"fmt"
	"net/url"
	"path/filepath"
	"strings"
	"time"

	"github.com/containerd/containerd/v2/pkg/cio"
	"github.com/containerd/containerd/v2/pkg/oci"

	"github.com/spes/spes/internal/rig"
)

func holding(spec rig.Spec, regions []string) rig.Spec {
	spec.OCI = append(spec.OCI, oci.WithEnv([]string{"HOLD=" + strings.Join(regions, " ")}))
	return spec
}

// Holder is a Python server with regions of memory, such as "heap:32". See apps/holder.py.
func Holder(regions ...string) rig.Spec {
	return holding(server("holder", 8080, "python3", "holder.py"), regions)
}

// ForkingHolder is a Holder that forks for each connection.
func ForkingHolder(regions ...string) rig.Spec {
	return holding(server("forking", 8080, "python3", "holder.py", "fork"), regions)
}

// PreloadedGunicorn is a Holder whose workers share its regions. Each logs "ready" once it has booted.
func PreloadedGunicorn(workers int, regions ...string) rig.Spec {
	return holding(server("preloaded", 8080, "gunicorn", "--bind=:8080", "--preload", "--config=preloaded.py",
		fmt.Sprint("--workers=", workers), "holder:app"), regions)
}

// HolderUnderInit is a Holder that a shell starts as its child, once /shared/start exists.
func HolderUnderInit(regions ...string) rig.Spec {
	const init = "until [ -e /shared/start ]; do sleep 0.1; done; python3 holder.py & wait"
	return holding(server("under-init", -1, "sh", "-c", init), regions)
}

// PM2 runs apps/leak.js, as a "server" or as a "worker", under max_memory_restart. It needs
// FetchNodeModules.
func PM2(role string, restartAtMiB int64, looksEvery time.Duration) rig.Spec {
	port := 8080
	if role == "worker" {
		port = -1
	}
	spec := withNodeModules(server("pm2", port, "sh", "pm2.sh", fmt.Sprintf("--max-memory-restart=%dM", restartAtMiB), "leak.js"))
	spec.OCI = append(spec.OCI, oci.WithEnv([]string{"ROLE=" + role, fmt.Sprint("PM2_WORKER_INTERVAL=", looksEvery.Milliseconds())}))
	return spec
}

// LockedMemcached is memcached -k, which locks all its memory.
func LockedMemcached() rig.Spec {
	spec := server("memcached", 11211, "memcached", "--user=root", "-k", "--threads=1")
	spec.OCI = append(spec.OCI, oci.WithAddedCapabilities([]string{"CAP_IPC_LOCK"}))
	return spec
}

// WithLogger sends a function's output to a file through a binary:// logger, as faasd does.
func WithLogger(spec rig.Spec, file string) (rig.Spec, error) {
	script := filepath.Join(rig.Dir(), "apps", "logger.py")
	spec.IO = cio.LogURI(&url.URL{Scheme: "binary", Path: "/usr/bin/python3", RawQuery: url.Values{script: {file}}.Encode()})
	return spec, unpackApps()
}
