package doctor

import (
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"

	"github.com/docker/go-units"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/probes"
)

const cgroupMount = "/sys/fs/cgroup"

func size(bytes int64) string { return units.BytesSize(float64(bytes)) }

func exists(path ...string) bool {
	_, err := os.Stat(filepath.Join(path...))
	return err == nil
}

func checkCgroups(joinErr error) finding {
	if joinErr != nil {
		return finding{gradeFail, joinErr.Error(), wontStart, "run it as the shipped DaemonSet does"}
	}
	root, err := cgroup.UnifiedRoot()
	if err != nil {
		return finding{gradeFail, err.Error(), "no request is seen and nothing is evicted",
			"boot with systemd.unified_cgroup_hierarchy=1"}
	}
	return checkMemoryController(cgroupMount, root)
}

func checkMemoryController(mount, unified string) finding {
	controllers, _ := os.ReadFile(filepath.Join(unified, "cgroup.controllers"))
	switch onV2 := slices.Contains(strings.Fields(string(controllers)), "memory"); {
	case onV2 && exists(unified, "memory.reclaim"):
		return good("cgroup v2, with memory.reclaim")
	case onV2:
		return finding{gradeWarn, "cgroup v2 has no memory.reclaim",
			"a hibernated function keeps its page cache and shared pages until the kernel needs them", "run Linux 5.19 or later"}
	case exists(mount, "memory", "memory.usage_in_bytes"):
		return good("hybrid: processes on v2, and memory on v1")
	}
	return finding{gradeWarn, "the memory controller is off",
		"memory is not measured, so a budget cannot hold, and page cache is not freed", "boot with cgroup_enable=memory"}
}

func checkPaging() finding {
	// A kernel that has the call gets as far as refusing the descriptor.
	if _, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, ^uintptr(0), 0, 0, unix.MADV_PAGEOUT, 0, 0); errno != unix.EBADF {
		return finding{gradeWarn, "process_madvise: " + errno.Error(),
			"hibernation frees only what the cgroup can reclaim, and preloads are slower",
			"run Linux 5.12 or later, with no seccomp filter against the call"}
	}
	return good("process_madvise is available")
}

func checkProbes() finding {
	loaded, err := probes.Load()
	if err != nil {
		return finding{gradeFail, err.Error(), "the agent learns from task starts alone, and evicts nothing",
			"run Linux 5.12 or later with CONFIG_BPF_SYSCALL and CONFIG_CGROUP_BPF, and give the agent the capabilities of the shipped unit"}
	}
	defer loaded.Close()
	if err := tryGate(loaded); errors.Is(err, unix.EPERM) {
		return finding{gradeWarn, err.Error(), "functions can hibernate, but cannot be stopped",
			"nothing on Docker or Kubernetes, which allow no stop; elsewhere give the agent CAP_NET_RAW, as the shipped unit does"}
	} else if err != nil {
		return finding{gradeWarn, err.Error(), "functions can hibernate, but cannot be stopped",
			"use a kernel with CONFIG_INET_DIAG, and with tcx (6.6 or later) or the modules sch_ingress and cls_bpf"}
	}
	return good("the request probes load, and the gate that holds a stopped function's callers attaches")
}

// tryGate gates an interface in a network namespace that nothing else can reach.
func tryGate(loaded *probes.Probes) error {
	result := make(chan error)
	go func() {
		// The thread is never unlocked, so it is never used again.
		runtime.LockOSThread()
		result <- gateOwnNamespace(loaded)
	}()
	return <-result
}

func gateOwnNamespace(loaded *probes.Probes) error {
	if err := unix.Unshare(unix.CLONE_NEWNET); err != nil {
		return fmt.Errorf("make a network namespace: %w", err)
	}
	// Containers need veth too, so it is there wherever a gate is of use.
	pair := &netlink.Veth{LinkAttrs: netlink.NewLinkAttrs(), PeerName: "peer"}
	pair.Name, pair.Flags = "gated", net.FlagUp
	if err := netlink.LinkAdd(pair); err != nil {
		return fmt.Errorf("make a veth pair: %w", err)
	}
	gate, err := loaded.Gate(fmt.Sprintf("/proc/self/task/%d/ns/net", unix.Gettid()), []uint16{80}, func(probes.Knock) {})
	if err != nil {
		return err
	}
	_, err = gate.Admit()
	return errors.Join(err, gate.Check(), gate.Close())
}
