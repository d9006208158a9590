package cluster

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/spes/spes/state/history"
)

const isolatedEnv = "SPES_CLUSTER_TEST_ISOLATED"

// TestMain runs the tests again in namespaces of their own, where there is only loopback.
func TestMain(m *testing.M) {
	if os.Getenv(isolatedEnv) != "" {
		lo, err := netlink.LinkByName("lo")
		if err == nil {
			err = netlink.LinkSetUp(lo)
		}
		if err != nil {
			fmt.Fprintln(os.Stderr, "bring loopback up:", err)
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
	child := exec.Command("/proc/self/exe", os.Args[1:]...)
	child.Args[0], child.Env = os.Args[0], append(os.Environ(), isolatedEnv+"=1")
	child.Stdout, child.Stderr = os.Stdout, os.Stderr
	child.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET | syscall.CLONE_NEWNS, Pdeathsig: syscall.SIGKILL}
	if os.Geteuid() != 0 {
		child.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		child.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		child.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	var exit *exec.ExitError
	if err := child.Run(); errors.As(err, &exit) {
		os.Exit(1)
	} else if err != nil {
		fmt.Fprintln(os.Stderr, "no network namespace:", err)
		if os.Getenv("CI") == "true" {
			os.Exit(1)
		}
		os.Exit(m.Run())
	}
}

var sharedKey = NewKey()

func writeKeys(tb testing.TB, path string, keys ...string) string {
	tb.Helper()
	if err := os.WriteFile(path, []byte(strings.Join(keys, "\n")), 0o600); err != nil {
		tb.Fatal(err)
	}
	return path
}

// testNode is a real node on loopback, with its functions, its log and its saved records.
type testNode struct {
	*Node
	functions []Function
	store     map[string][]byte

	logMu sync.Mutex
	lines bytes.Buffer
}

func (n *testNode) Write(line []byte) (int, error) {
	n.logMu.Lock()
	defer n.logMu.Unlock()
	return n.lines.Write(line)
}

func (n *testNode) logged(text string) int {
	n.logMu.Lock()
	defer n.logMu.Unlock()
	return strings.Count(n.lines.String(), text)
}

func (n *testNode) warned(text string) bool {
	return strings.Contains(strings.Join(n.Warnings(), "\n"), text)
}

func startNode(tb testing.TB, config Config, store map[string][]byte, functions ...Function) *testNode {
	tb.Helper()
	if os.Getenv(isolatedEnv) == "" {
		tb.Skip("needs a network namespace")
	}
	n := &testNode{functions: functions, store: map[string][]byte{}}
	var saved []Record
	for key, value := range store {
		saved, n.store[key] = append(saved, Record{key, value}), value
	}
	config.Log = slog.New(slog.NewTextHandler(n, nil))
	if config.Bind == "" {
		config.Bind = "127.0.0.1:0"
	}
	if config.Slot == 0 {
		config.Slot = time.Minute
	}
	if config.KeyFile == "" {
		config.KeyFile = writeKeys(tb, filepath.Join(tb.TempDir(), "key"), sharedKey)
	}
	var err error
	if n.Node, err = Start(config, saved); err != nil {
		tb.Fatal(err)
	}
	tb.Cleanup(func() {
		if n.kill(); tb.Failed() {
			n.logMu.Lock()
			defer n.logMu.Unlock()
			tb.Logf("log of %s:\n%s", config.Name, n.lines.String())
		}
	})
	n.Observe(history.Frame{}, functions)
	return n
}

// kill stops the node without a goodbye.
func (n *testNode) kill() {
	n.closing.Do(func() {
		n.stop()
		n.workers.Wait()
		_ = n.list.Shutdown()
	})
}

func (n *testNode) seed() []string { return []string{n.Peers()[0].Address} }

func (n *testNode) alive() int {
	return len(slices.DeleteFunc(n.Peers(), func(p Peer) bool { return !p.Alive }))
}

func (n *testNode) save() (written int) {
	records := n.Save()
	for _, record := range records {
		if n.store[record.Key] = record.Value; record.Value == nil {
			delete(n.store, record.Key)
		}
	}
	return len(records)
}

// live plays the slots from first to last on the node.
func (n *testNode) live(first, last history.Slot, calls activity) {
	for slot := first; slot <= last; slot++ {
		n.Observe(calls.frame(slot, n.functions), n.functions)
	}
}

// activity holds each function's active slots, sorted.
type activity map[string][]history.Slot

func (a activity) frame(slot history.Slot, functions []Function) history.Frame {
	frame := history.Frame{Slot: slot}
	for _, f := range functions {
		if _, called := slices.BinarySearch(a[f.Name], slot); called {
			frame.Calls = append(frame.Calls, history.Call{ID: f.ID, Count: 1})
		}
	}
	return frame
}

func inApp(app string, names ...string) []Function {
	var functions []Function
	for i, name := range names {
		functions = append(functions, Function{ID: history.ID(i), Function: history.Function{Name: name, App: app}})
	}
	return functions
}

func eventually(tb testing.TB, what string, holds func() bool) {
	tb.Helper()
	for deadline := time.Now().Add(3 * time.Minute); !holds(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			tb.Fatal("never happened:", what)
		}
	}
}
