package stopping

import (
	"context"
	"fmt"
	"maps"
	"net"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/probes"
)

const (
	// A task has loaded once none of its threads is at work on calmLooks looks, calmPause apart.
	calmLooks, calmPause = 3, 10 * time.Millisecond
	readyPathPause       = 20 * time.Millisecond

	firstEphemeralPort = 32768
)

// awaitReady reports false if the task exits first. One that runs, and is not ready by the start
// timeout, is taken as it is.
//
// An open port is not enough: a proxy listens before its worker, and a database before it has loaded.
func (s *Stop) awaitReady(pid int, readyPath string) bool {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return false
	}
	defer unix.Close(pidfd)
	began := time.Now()
	ctx, cancel := context.WithTimeout(context.Background(), s.node.StartTimeout)
	defer cancel()
	// await polls until check passes or the time is up, and reports whether the task still runs.
	await := func(check func() bool, pause func() time.Duration) bool {
		for ctx.Err() == nil && !check() {
			timeout := unix.NsecToTimespec(int64(pause()))
			if exited, _ := unix.Ppoll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, &timeout, nil); exited > 0 {
				return false
			}
		}
		return true
	}

	var listeners []probes.Listener
	listening := func() bool {
		listeners, err = probes.Listeners(pid)
		return err == nil && s.record.allListening(listeners)
	}
	group, _ := cgroup.Of(pid, "", false)
	looks := 0
	calm := func() bool {
		if looks++; group != nil && Working(group.Processes()) || isGone(pid) {
			looks = 0
		}
		return looks == calmLooks
	}
	answering := func() bool { return readyPath == "" || s.answers(ctx, listeners, readyPath) }

	// Polling adds at most a fiftieth to the start-up.
	alive := await(listening, func() time.Duration { return min(max(time.Millisecond, time.Since(began)/50), 20*time.Millisecond) }) &&
		await(answering, func() time.Duration { return readyPathPause }) &&
		// A function that says that it is ready knows best, and may never be calm.
		(readyPath != "" || await(calm, func() time.Duration { return calmPause }))
	if alive && ctx.Err() != nil {
		s.node.Log.Warn("not ready within start_timeout; its callers are let in", "container", s.ref.String(), "had", s.record.Listeners, "has", listeners)
	}
	return alive
}

// allListening tells whether the task has as many listeners of each kind as its predecessor had.
func (r record) allListening(now []probes.Listener) bool {
	missing := map[int]int{}
	for _, listener := range r.Listeners {
		missing[kindOf(listener)]++
	}
	for _, listener := range now {
		missing[kindOf(listener)]--
	}
	if slices.ContainsFunc(slices.Collect(maps.Values(missing)), func(count int) bool { return count > 0 }) {
		return false
	}
	// Format 1 recorded only these.
	return len(now) > 0 && !slices.ContainsFunc(r.Ports, func(port uint16) bool {
		return port < firstEphemeralPort && listenerOn(now, port) < 0
	})
}

// kindOf leaves out what may differ from one start to the next: the IP version that a server
// picks, a port that the kernel chose, and a path's random part.
func kindOf(listener probes.Listener) int {
	return min(int(listener.Address.Port()), firstEphemeralPort)
}

func listenerOn(listeners []probes.Listener, port uint16) int {
	return slices.IndexFunc(listeners, func(l probes.Listener) bool { return l.Address.Port() == port })
}

func (r record) tcpPorts() []uint16 {
	ports := slices.Clone(r.Ports)
	for _, listener := range r.Listeners {
		if listener.Address.IsValid() {
			ports = append(ports, listener.Address.Port())
		}
	}
	return ports
}

// ValidReadyPath tells whether text is "/path" or ":PORT/path".
func ValidReadyPath(text string) bool {
	_, _, valid := parseReadyPath(text)
	return valid
}

func parseReadyPath(text string) (port uint16, path string, valid bool) {
	before, after, found := strings.Cut(text, "/")
	number, err := strconv.ParseUint(strings.TrimPrefix(before, ":"), 10, 16)
	_, pathErr := url.ParseRequestURI("/" + after)
	return uint16(number), "/" + after, found && pathErr == nil && (before == "" || err == nil && number > 0)
}

// answers asks for the path from inside the function's namespace, where the gate does not reach.
// Without a port of its own it takes the lowest on which the function is called.
func (s *Stop) answers(ctx context.Context, listeners []probes.Listener, readyPath string) bool {
	port, path, _ := parseReadyPath(readyPath)
	if port == 0 && len(s.record.Ports) > 0 {
		port = s.record.Ports[0]
	}
	at := listenerOn(listeners, port)
	if at < 0 {
		return false
	}
	address := listeners[at].Address.Addr()
	if address == netip.IPv4Unspecified() {
		address = netip.AddrFrom4([4]byte{127, 0, 0, 1})
	} else if address.IsUnspecified() {
		address = netip.IPv6Loopback()
	}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, fmt.Sprintf("http://localhost:%d%s", port, path), nil)
	if err != nil {
		return false
	}
	transport := http.Transport{DisableKeepAlives: true, DialContext: func(ctx context.Context, network, _ string) (connection net.Conn, err error) {
		err = probes.InNetns(s.record.Netns, func() error {
			connection, err = new(net.Dialer).DialContext(ctx, network, netip.AddrPortFrom(address, port).String())
			return err
		})
		return connection, err
	}}
	response, err := transport.RoundTrip(request)
	if err != nil {
		return false
	}
	response.Body.Close()
	return response.StatusCode < http.StatusBadRequest
}
