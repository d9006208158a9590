package probes

import (
	"errors"
	"io/fs"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// gateName marks a gate's program and filter, so that a later process can find them.
const gateName = "spes_gate"

// RemoveGate removes every gate from the network namespace at netns. It needs no Probes.
func RemoveGate(netns string) error {
	err := InNetns(netns, func() error { return replaceGates(nil, nil) })
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// CheckGate returns nil if the network namespace at netns has a gate, whichever process placed it.
func CheckGate(netns string) error { return InNetns(netns, checkGates) }

// The functions below run on a thread inside the function's network namespace.

// replaceGates attaches program, if there is one, before it removes the gates that were there.
func replaceGates(program *ebpf.Program, attach func(*ebpf.Program, int) error) error {
	return forEachInterface(func(device netlink.Link) error {
		old := attachedGates(device)
		if program != nil {
			if err := attach(program, device.Attrs().Index); err != nil {
				return err
			}
		}
		var err error
		for _, detach := range old {
			err = errors.Join(err, detach())
		}
		return err
	})
}

// checkGates also fails for a namespace with no interface to guard.
func checkGates() error {
	guarded := ErrDetached
	err := forEachInterface(func(device netlink.Link) error {
		if guarded = nil; len(attachedGates(device)) == 0 {
			return ErrDetached
		}
		return nil
	})
	return errors.Join(err, guarded)
}

func forEachInterface(visit func(netlink.Link) error) error {
	devices, err := netlink.LinkList()
	for _, device := range devices {
		if flags := device.Attrs().Flags; flags&net.FlagLoopback == 0 && flags&net.FlagUp != 0 {
			err = errors.Join(err, visit(device))
		}
	}
	return err
}

// attachGate uses no link, since a link would end with this process. It goes first, since a
// program before it could end the chain.
func attachGate(program *ebpf.Program, index int) error {
	err := link.RawAttachProgram(link.RawAttachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXIngress, Anchor: link.Head()})
	if errors.Is(err, unix.EINVAL) || errors.Is(err, ebpf.ErrNotSupported) {
		return attachClsact(program, index)
	}
	return err
}

// attachClsact serves kernels without tcx. The qdisc stays: empty, it does nothing.
func attachClsact(program *ebpf.Program, index int) error {
	err := netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}})
	if err != nil && !errors.Is(err, unix.EEXIST) {
		return err
	}
	return netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_INGRESS, Protocol: unix.ETH_P_ALL},
		Fd:          program.FD(), Name: gateName, DirectAction: true,
	})
}

// attachedGates returns a function that detaches it for each gate on a device. A kernel that
// lacks one of the two hooks has no gate there.
func attachedGates(device netlink.Link) (detach []func() error) {
	index := device.Attrs().Index
	if result, err := link.QueryPrograms(link.QueryOptions{Target: index, Attach: ebpf.AttachTCXIngress}); err == nil {
		for _, attached := range result.Programs {
			if isGate(attached.ID) {
				detach = append(detach, func() error { return detachTCX(attached.ID, index) })
			}
		}
	}
	filters, _ := netlink.FilterList(device, netlink.HANDLE_MIN_INGRESS)
	for _, filter := range filters {
		if classifier, ok := filter.(*netlink.BpfFilter); ok && classifier.Name == gateName {
			detach = append(detach, func() error { return netlink.FilterDel(filter) })
		}
	}
	return detach
}

func isGate(id ebpf.ProgramID) bool {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return false
	}
	defer program.Close()
	info, err := program.Info()
	return err == nil && info.Name == gateName
}

func detachTCX(id ebpf.ProgramID, index int) error {
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return err
	}
	defer program.Close()
	return link.RawDetachProgram(link.RawDetachProgramOptions{Target: index, Program: program, Attach: ebpf.AttachTCXIngress})
}
