package probes_test

import (
	"errors"
	"net"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

func TestMain(m *testing.M) { rig.TestMain(m, rig.Needs{}, "the eBPF gate") }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestGateHoldsAndReplaysOnBothHooks(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	netns := filepath.Join("/run", "function")
	// Only a replay can open a connection: no SYN is sent twice.
	dropRepeats := func(action string) error {
		return rig.Run("iptables", action, "OUTPUT", "-p", "tcp", "--syn", "-m", "conntrack", "--ctstatus", "CONFIRMED", "-j", "DROP")
	}
	t.Cleanup(func() {
		must(t, errors.Join(rig.Run("ip", "link", "delete", "outer"), syscall.Unmount(netns, syscall.MNT_DETACH), dropRepeats("-D")))
	})
	must(t, errors.Join(rig.NewNetns(netns),
		rig.Run("ip", "link", "add", "outer", "type", "veth", "peer", "inner", "netns", netns),
		rig.Run("sh", "-c", "ip address add 10.0.0.1/24 dev outer && ip link set outer up"),
		probes.InNetns(netns, func() error {
			return rig.Run("sh", "-c", "ip address add 10.0.0.2/24 dev inner && ip link set inner up && ip link set lo down")
		}),
		dropRepeats("-A")))

	for name, place := range map[string]func(string, []uint16, func(probes.Knock)) (*probes.Gate, error){"tcx": loaded.Gate, "clsact": loaded.ClsactGate} {
		t.Run(name, func(t *testing.T) {
			knocks := make(chan probes.Knock, 8)
			stale, err := place(netns, []uint16{80}, func(probes.Knock) { t.Error("a replaced gate knocked") })
			must(t, err)
			defer stale.Close()
			gate, err := place(netns, []uint16{80}, func(knock probes.Knock) { knocks <- knock })
			must(t, err)
			defer gate.Close()
			if loaded.FailGate(netns, []uint16{80}) == nil {
				t.Error("a gate was attached to no interface")
			}
			// A replacement that fails leaves the old gate in place.
			must(t, gate.Check())
			if _, err := net.Dial("tcp", "10.0.0.2:81"); !errors.Is(err, syscall.ECONNREFUSED) {
				t.Errorf("another port: got %v, want a refusal", err)
			}

			dialled := make(chan error)
			go func() {
				connection, err := net.DialTimeout("tcp", "10.0.0.2:80", 20*time.Second)
				if err == nil {
					connection.Close()
				}
				dialled <- err
			}()
			if knock := <-knocks; knock.String() != "a request from 10.0.0.1 to port 80" {
				t.Error(knock)
			}
			if ready, err := gate.Admit(); len(ready) > 0 || err != nil {
				t.Errorf("admitted to %v, %v", ready, err)
			}
			var listener net.Listener
			must(t, probes.InNetns(netns, func() (err error) {
				listener, err = net.Listen("tcp", ":80")
				return err
			}))
			defer listener.Close()
			_, err = gate.Admit()
			must(t, errors.Join(err, <-dialled))

			must(t, probes.RemoveGate(netns))
			if err := gate.Check(); !errors.Is(err, probes.ErrDetached) {
				t.Errorf("got %v after its removal", err)
			}
		})
	}
}
