package api

import (
	"embed"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

const (
	// Anyone who can connect may watch, so watchers get a bounded share of the agent.
	maxWatchers  = 32
	watchTimeout = 5 * time.Second

	contentPolicy = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; " +
		"base-uri 'none'; form-action 'none'; frame-ancestors 'none'; require-trusted-types-for 'script'"
)

//go:embed page
var pageFiles embed.FS

// Watch serves the status page with its JSON, /metrics and /healthz. It changes nothing. The
// metrics are those of the viewer's Status, and of the given collectors, such as a WakeLatency.
func Watch(viewer Viewer, more ...prometheus.Collector) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(statusCollector{viewer}, collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	registry.MustRegister(more...)

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{
		ErrorHandling: promhttp.ContinueOnError,
		// A gzip writer holds a megabyte, and zstd several.
		DisableCompression: true,
	}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { serveHealth(w, viewer.Status()) })
	mux.HandleFunc("GET /status.json", func(w http.ResponseWriter, _ *http.Request) { servePageData(w, viewer.Status()) })
	mux.HandleFunc("GET /timeline.json", func(w http.ResponseWriter, _ *http.Request) { servePageData(w, viewer.Timeline()) })
	mux.HandleFunc("GET /explain.json", func(w http.ResponseWriter, r *http.Request) {
		if explanation, err := viewer.Explain(r.URL.Query().Get("function")); err != nil {
			http.Error(w, err.Error(), http.StatusNotFound)
		} else {
			servePageData(w, explanation)
		}
	})
	for route, file := range map[string]string{"{$}": "index.html", "page.js": "page.js", "page.css": "page.css", "icon.svg": "icon.svg"} {
		mux.HandleFunc("GET /"+route, func(w http.ResponseWriter, r *http.Request) {
			http.ServeFileFS(w, r, pageFiles, "page/"+file)
		})
	}
	return guardBrowsers(http.TimeoutHandler(limitWatchers(mux), watchTimeout, "the agent did not answer in time\n"))
}

func servePageData[T Status | Timeline | Explanation](w http.ResponseWriter, data T) {
	w.Header().Set("Content-Type", "application/json")
	if err := json.NewEncoder(w).Encode(data); err != nil {
		http.Error(w, err.Error(), http.StatusInternalServerError)
	}
}

// serveHealth fails only for the wake path: under any warning, requests are still answered.
func serveHealth(w http.ResponseWriter, status Status) {
	w.Header().Set("Content-Type", "text/plain; charset=utf-8")
	if status.Health.WakePathAlive {
		fmt.Fprintln(w, "ok")
	} else {
		w.WriteHeader(http.StatusServiceUnavailable)
		fmt.Fprintln(w, "the wake path has stalled")
	}
	for _, warning := range status.Warnings {
		fmt.Fprintf(w, "warning: %s: %q\n", warning.Kind, warning.Message)
	}
}

// limitWatchers goes inside the timeout, so that requests stuck in a stalled agent still count.
func limitWatchers(next http.Handler) http.Handler {
	seats := make(chan struct{}, maxWatchers)
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		select {
		case seats <- struct{}{}:
			defer func() { <-seats }()
			next.ServeHTTP(w, r)
		default:
			w.Header().Set("Retry-After", "1")
			http.Error(w, fmt.Sprintf("more than %d requests at once", maxWatchers), http.StatusServiceUnavailable)
		}
	})
}

func guardBrowsers(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		header := w.Header()
		header.Set("Content-Security-Policy", contentPolicy)
		header.Set("X-Content-Type-Options", "nosniff")
		header.Set("Cross-Origin-Resource-Policy", "same-origin")
		header.Set("Cache-Control", "no-store")
		if rebound(r) {
			http.Error(w, "over loopback, the Host header must be localhost or an IP address", http.StatusForbidden)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// rebound tells whether a request came over loopback under a name that anyone's DNS could have
// pointed there, which is how a web site would get a local browser to read the page for it.
func rebound(r *http.Request) bool {
	local, ok := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	if !ok || !local.IP.IsLoopback() {
		return false
	}
	host := strings.TrimSuffix((&url.URL{Host: r.Host}).Hostname(), ".")
	return host != "" && !strings.EqualFold(host, "localhost") && net.ParseIP(host) == nil
}
