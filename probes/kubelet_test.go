package probes_test

import (
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

type deaf struct{}

func (deaf) Knocked(probes.Knock) {}
func (deaf) Called()              {}

// listenIn makes a listener that belongs to a new cgroup, and returns that cgroup's directory.
func listenIn(t *testing.T, netns string, ports ...string) string {
	own, err := os.ReadFile("/proc/self/cgroup")
	_, home, _ := strings.Cut(strings.TrimSpace(string(own)), "0::")
	dir := newCgroup(t, "pod")
	must(t, errors.Join(err, os.WriteFile(dir+"/cgroup.procs", []byte("0"), 0)))
	for _, port := range ports {
		err = errors.Join(err, probes.InNetns(netns, func() error {
			listener, err := net.Listen("tcp", ":"+port)
			if err == nil {
				t.Cleanup(func() { listener.Close() })
				go func() { _ = http.Serve(listener, http.NotFoundHandler()) }()
			}
			return err
		}))
	}
	must(t, errors.Join(err, os.WriteFile(filepath.Join(unifiedRoot(), home, "cgroup.procs"), []byte("0"), 0)))
	return dir
}

func TestOnlyTheKubeletsProbesAreNoCalls(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	const netns = "/run/pod"
	t.Cleanup(func() {
		must(t, errors.Join(rig.Run("ip", "link", "delete", "node"), syscall.Unmount(netns, syscall.MNT_DETACH)))
	})
	must(t, errors.Join(rig.NewNetns(netns),
		rig.Run("ip", "link", "add", "node", "up", "type", "veth", "peer", "pod", "netns", netns),
		rig.Run("sh", "-c", "ip address add 10.1.0.1/24 dev node && ip address add fd00::1/64 dev node nodad"),
		probes.InNetns(netns, func() error {
			return rig.Run("sh", "-c", "ip link set pod up && ip address add 10.1.0.2/24 dev pod && ip address add fd00::2/64 dev pod nodad")
		})))
	watch, err := loaded.Watch(listenIn(t, netns, "80", "9090"), deaf{})
	must(t, err)
	defer watch.Close()
	must(t, probes.InNetns(netns, func() error {
		// The rig's init is in the node's network namespace.
		watch.ExpectProbes(unix.Gettid(), 1, []uint16{9090})
		return nil
	}))

	for _, c := range []struct {
		address, agent string
		linger         int32
		calls          uint64
		advice         string
	}{
		{"10.1.0.2:80", "kube-probe/1.37", 1, 0, ""},
		{"[fd00::2]:80", "kube-probe/1.37", 1, 0, ""},
		{"10.1.0.2:9090", "scraper", 0, 0, ""},
		{"10.1.0.2:80", "curl", 0, 1, ""},
		{"[fd00::2]:80", "curl", 2, 1, ""},
		{"10.1.0.2:80", "kube-probe/1.37", 0, 1, `ignore.sources = ["10.1.0.1"]`},
	} {
		calls, traffic := watch.Calls(), watch.Traffic()
		dialer := net.Dialer{Control: func(_, _ string, raw syscall.RawConn) error {
			return raw.Control(func(fd uintptr) {
				_ = unix.SetsockoptLinger(int(fd), unix.SOL_SOCKET, unix.SO_LINGER, &unix.Linger{Onoff: min(c.linger, 1), Linger: c.linger})
			})
		}}
		connection, err := dialer.Dial("tcp", c.address)
		must(t, err)
		fmt.Fprintf(connection, "GET /healthz HTTP/1.1\r\nHost: %s\r\nUser-Agent: %s\r\nConnection: close\r\n\r\n", c.address, c.agent)
		_, err = io.ReadAll(connection)
		must(t, errors.Join(err, connection.Close()))
		advice := watch.ProbeAdvice()
		if watch.Calls()-calls != c.calls || (watch.Traffic() > traffic) != (c.calls > 0) || !strings.Contains(advice, c.advice) || (advice == "") != (c.advice == "") {
			t.Errorf("%+v: %d calls, %d of traffic, and the advice %q", c, watch.Calls()-calls, watch.Traffic()-traffic, advice)
		}
	}
}

func TestTrafficIsWatchedOnAKernelWithoutBTF(t *testing.T) {
	rig.NeedRoot(t)
	must(t, probes.LoadWithoutKernelTypes())
}
