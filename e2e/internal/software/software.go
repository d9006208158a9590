// Package software describes unmodified third-party servers as functions for the rig. Their
// containers see this machine's programs read-only, since there is no registry to pull from.
package software

import (
	"fmt"
	"strconv"

	"github.com/containerd/containerd/v2/pkg/oci"

	"github.com/spes/spes/internal/rig"
)

// WithWorkerTimeout sets the silence after which a server's gunicorn kills a worker.
func WithWorkerTimeout(spec rig.Spec, seconds int) rig.Spec {
	spec.OCI = append(spec.OCI, oci.WithEnv([]string{fmt.Sprint("GUNICORN_CMD_ARGS=--timeout=", seconds)}))
	return spec
}

// Gunicorn is Flask on two sync workers.
func Gunicorn() rig.Spec {
	return server("gunicorn", 8080, "gunicorn", "--bind=:8080", "--workers=2", "wsgi:app")
}

// Uvicorn is an ASGI application on gunicorn's Uvicorn worker.
func Uvicorn() rig.Spec {
	return server("uvicorn", 8080, "gunicorn", "--bind=:8080", "--worker-class=uvicorn.workers.UvicornWorker", "asgi:app")
}

// APScheduler is Flask with a background job.
func APScheduler() rig.Spec {
	return server("apscheduler", 8080, "gunicorn", "--bind=:8080", "scheduled:app")
}

// NginxGunicorn is nginx before gunicorn, over a Unix socket.
func NginxGunicorn() rig.Spec {
	return server("nginx-gunicorn", 8080, "sh", "behind-nginx.sh", "http://unix:/tmp/gunicorn.sock",
		"gunicorn", "--bind=unix:/tmp/gunicorn.sock", "wsgi:app")
}

// NginxNode is nginx before Node.js, over a high port on loopback.
func NginxNode() rig.Spec {
	return server("nginx-node", 8080, "sh", "behind-nginx.sh", "http://127.0.0.1:40000", "node", "worker.js")
}

// Toobusy is Node.js behind toobusy-js. It needs FetchNodeModules.
func Toobusy(maxLagMilliseconds int) rig.Spec {
	return withNodeModules(server("toobusy", 8080, "node", "shedder.js", strconv.Itoa(maxLagMilliseconds)))
}

// WebSocket is an echo on the ws library, with heartbeats. It needs FetchNodeModules.
func WebSocket() rig.Spec { return withNodeModules(server("websocket", 8080, "node", "heartbeat.js")) }

// Afterwork is Node.js with work that follows its reply.
func Afterwork() rig.Spec { return server("afterwork", 8080, "node", "afterwork.js") }

// Loading is Node.js that listens before it is ready.
func Loading() rig.Spec { return server("loading", 8080, "node", "loading.js") }

// NoReuseAddr is a Python server that cannot bind while its port is in TIME_WAIT.
func NoReuseAddr() rig.Spec { return server("no-reuseaddr", 8080, "python3", "plain.py") }

// JDK is the JDK's own HTTP server.
func JDK() rig.Spec { return server("jdk", 8080, "java", "-Xmx128m", "Server.java") }

// Memcached keeps its data in memory alone.
func Memcached() rig.Spec { return server("memcached", 11211, "memcached", "--user=nobody") }

// PostgreSQL trusts the user postgres, and has the stop signal of the official image. Its settings
// are flags, such as --autovacuum=off.
func PostgreSQL(settings ...string) rig.Spec {
	spec := server("postgresql", 5432, append([]string{"sh", "postgres.sh"}, settings...)...)
	spec.Labels["io.containerd.image.config.stop-signal"] = "SIGINT"
	return spec
}

// Etcd serves gRPC on its customary port, and pings an idle client each second.
func Etcd() rig.Spec {
	return server("etcd", 50051, "etcd", "--data-dir=/data", "--grpc-keepalive-interval=1s", "--grpc-keepalive-timeout=3s",
		"--listen-client-urls=http://0.0.0.0:50051", "--advertise-client-urls=http://127.0.0.1:50051")
}
