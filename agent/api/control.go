package api

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"

	"golang.org/x/sys/unix"
)

// Controller is the whole agent, as root may use it. Its methods return when the work is done.
type Controller interface {
	Viewer
	Peers() Peers
	Preload(ctx context.Context, function string) (Function, error)
	Evict(ctx context.Context, function string, stop bool) (Function, error)
	// Release wakes every sleeper, and returns their ids.
	Release(ctx context.Context) ([]string, error)
	// Export writes, and Import reads, an event log.
	Export(w io.Writer) error
	Import(r io.Reader) (Imported, error)
}

// adviser is what the agent has beyond Controller, which others may implement and so cannot grow.
type adviser interface {
	Callers(ctx context.Context, function string) []string
	WhyUnmanaged(ctx context.Context, name string) string
	Requests(ratio float64) (Requests, error)
}

// Imported says what an import added.
type Imported struct {
	Functions int `json:"functions"`
	// Deployed counts those of them that have a container here now.
	Deployed int `json:"deployed"`
	Slots    int `json:"slots"`
	// SkippedSlots lay in the future, or further back than the history reaches.
	SkippedSlots int `json:"skipped_slots"`
}

// Control returns the routes of the control socket.
func Control(agent Controller) *http.ServeMux {
	routes := http.NewServeMux()
	function := func(r *http.Request) string { return r.URL.Query().Get("function") }
	route(routes, "GET /v1/status", func(*http.Request) (Status, error) { return agent.Status(), nil })
	route(routes, "GET /v1/peers", func(*http.Request) (Peers, error) { return agent.Peers(), nil })
	advice, advises := agent.(adviser)
	route(routes, "GET /v1/explain", func(r *http.Request) (Explanation, error) {
		explanation, err := agent.Explain(function(r))
		switch {
		case !advises:
		case err == nil && explanation.Function.Replicas > 0:
			explanation.Callers = advice.Callers(r.Context(), explanation.Function.ID)
		default:
			// One that has lost its label still has its history.
			if why := Plain(advice.WhyUnmanaged(r.Context(), function(r))); why != "" && err == nil {
				explanation.Notes = append(explanation.Notes, why)
			} else if why != "" {
				err = errors.New(why)
			}
		}
		return explanation, err
	})
	if advises {
		route(routes, "GET /v1/requests", func(r *http.Request) (Requests, error) {
			ratio, err := strconv.ParseFloat(cmp.Or(r.URL.Query().Get("ratio"), "0"), 64)
			if err != nil {
				return Requests{}, errors.New("the ratio must be a number")
			}
			return advice.Requests(ratio)
		})
	}
	route(routes, "POST /v1/preload", func(r *http.Request) (Function, error) { return agent.Preload(r.Context(), function(r)) })
	route(routes, "POST /v1/evict", func(r *http.Request) (Function, error) {
		return agent.Evict(r.Context(), function(r), r.URL.Query().Get("stop") == "true")
	})
	route(routes, "POST /v1/release", func(r *http.Request) ([]string, error) { return agent.Release(r.Context()) })
	route(routes, "POST /v1/import", func(r *http.Request) (Imported, error) { return agent.Import(r.Body) })
	routes.HandleFunc("GET /v1/export", func(w http.ResponseWriter, _ *http.Request) {
		// An error may come after the status line has gone.
		w.Header().Set("Trailer", errorTrailer)
		if err := agent.Export(w); err != nil {
			w.Header().Set(errorTrailer, err.Error())
		}
	})
	return routes
}

const errorTrailer = "Spes-Error"

func route[Result any](routes *http.ServeMux, pattern string, do func(*http.Request) (Result, error)) {
	routes.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		result, err := do(r)
		if err != nil {
			http.Error(w, err.Error(), http.StatusUnprocessableEntity)
			return
		}
		w.Header().Set("Content-Type", "application/json")
		_ = json.NewEncoder(w).Encode(result)
	})
}

// ListenControl opens the control socket, in place of one that a dead agent left.
func ListenControl(path string) (net.Listener, error) {
	if connection, err := net.Dial("unix", path); err == nil {
		connection.Close()
		return nil, fmt.Errorf("another agent is listening on %s", path)
	}
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() == fs.ModeSocket {
		_ = os.Remove(path)
	}
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	listener, err := net.ListenUnix("unix", &net.UnixAddr{Name: path, Net: "unix"})
	if err != nil {
		return nil, fmt.Errorf("control socket: %w", err)
	}
	if err := os.Chmod(path, 0o600); err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return ownerOnly{listener}, nil
}

// ownerOnly checks each peer too, since the socket exists for a moment before its mode is set.
type ownerOnly struct{ *net.UnixListener }

func (l ownerOnly) Accept() (net.Conn, error) {
	for {
		connection, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		allowed := false
		if raw, err := connection.SyscallConn(); err == nil {
			_ = raw.Control(func(fd uintptr) {
				peer, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED)
				allowed = err == nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid())
			})
		}
		if allowed {
			return connection, nil
		}
		connection.Close()
	}
}
