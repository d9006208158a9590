package e2e

import (
	"net"
	"os"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
)

// programsOn lists the eBPF programs that see a function's incoming packets.
func (w *world) programsOn(f *rig.Function) []link.AttachedProgram {
	w.Helper()
	cgroup, err := os.Open(f.Cgroup())
	w.must(err)
	defer cgroup.Close()
	result, err := link.QueryPrograms(link.QueryOptions{Target: int(cgroup.Fd()), Attach: ebpf.AttachCGroupInetIngress})
	w.must(err)
	return result.Programs
}

// linksOn opens the eBPF links to a function's cgroup.
func (w *world) linksOn(f *rig.Function) (links []link.Link) {
	w.Helper()
	var cgroup unix.Stat_t
	w.must(unix.Stat(f.Cgroup(), &cgroup))
	var all link.Iterator
	defer all.Close()
	for all.Next() {
		if info, err := all.Link.Info(); err == nil && info.Cgroup() != nil && info.Cgroup().CgroupId == cgroup.Ino {
			links = append(links, all.Take())
		}
	}
	return links
}

// dropRepeatedSYNs lets only a connection's first SYN leave for address, so that nothing but the
// agent's replay can open it.
func (w *world) dropRepeatedSYNs(tables, address string) {
	w.Helper()
	w.must(rig.Run(tables, "-A", "OUTPUT", "-d", address, "-p", "tcp", "--syn", "-m", "conntrack", "--ctstatus", "CONFIRMED", "-j", "DROP"))
}

// inNetwork joins the namespace at path, or with no path gives each task a new one.
func inNetwork(path string) []oci.SpecOpts {
	return []oci.SpecOpts{oci.WithLinuxNamespace(specs.LinuxNamespace{Type: specs.NetworkNamespace, Path: path})}
}

// gatesHere counts the tcx programs on a function's interface, from inside its namespace.
func gatesHere() int {
	device, err := net.InterfaceByName("eth1")
	if err != nil {
		return -1
	}
	result, err := link.QueryPrograms(link.QueryOptions{Target: device.Index, Attach: ebpf.AttachTCXIngress})
	if err != nil {
		return 0
	}
	return len(result.Programs)
}
