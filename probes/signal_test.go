package probes_test

import (
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// newCgroup makes a cgroup below the run's own, and returns its directory.
func newCgroup(t *testing.T, name string) string {
	dir := filepath.Join(unifiedRoot(), filepath.Base(rig.Dir()), name)
	must(t, os.MkdirAll(dir, 0o755))
	return dir
}

func unifiedRoot() string {
	if _, err := os.Stat("/sys/fs/cgroup/unified"); err == nil {
		return "/sys/fs/cgroup/unified"
	}
	return "/sys/fs/cgroup"
}

func commandIn(t *testing.T, cgroup string, words ...string) *exec.Cmd {
	dir, err := os.Open(newCgroup(t, cgroup))
	must(t, err)
	t.Cleanup(func() { _ = dir.Close() })
	command := exec.Command(words[0], words[1:]...)
	command.SysProcAttr = &syscall.SysProcAttr{UseCgroupFD: true, CgroupFD: int(dir.Fd())}
	return command
}

func startIn(t *testing.T, cgroup string, words ...string) *exec.Cmd {
	command := commandIn(t, cgroup, words...)
	must(t, command.Start())
	return command
}

func TestASignalToExitIsSeenAnywhereInAPodIfItComesFromOutside(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	must(t, loaded.SignalError())
	for _, c := range []struct {
		sender, receiver, signal string
		seen                     bool
	}{
		{"kubelet", "ending", "TERM", true},
		{"kubelet", "ending/container", "TERM", true},
		{"kubelet", "ending/container/service", "QUIT", true},
		{"kubelet", "ending/container", "HUP", false},
		{"kubelet", "neighbour/container", "TERM", false},
		{"ending/sidecar", "ending/container", "TERM", false},
	} {
		watch, err := loaded.Watch(newCgroup(t, "ending"), deaf{})
		must(t, err)
		receiver := startIn(t, c.receiver, "sleep", "600")
		must(t, startIn(t, c.sender, "sh", "-c", `kill -s "$0" "$1"`, c.signal, strconv.Itoa(receiver.Process.Pid)).Wait())
		_ = receiver.Process.Kill()
		_ = receiver.Wait()
		if seen := watch.TerminatedWithin(time.Hour); seen != c.seen {
			t.Errorf("%+v: seen is %t", c, seen)
		}
		watch.Close()
	}
}
