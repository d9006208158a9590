package lifecycle

import (
	"context"
	"fmt"
	"net"
	"net/netip"
	"slices"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/probes"
)

// Samples describes the first call after each of the last few wishes that had one.
func (i *Instance) Samples() []probes.Sample {
	if _, known := i.look(); known.task.watched() {
		return known.task.watch.Samples()
	}
	return nil
}

// NameAt returns the id of the function that has an address, managed or not, or an empty one. It asks
// containerd about every container.
func (m *Manager) NameAt(ctx context.Context, address netip.Addr) (function string, managed bool) {
	if address.IsLoopback() {
		return "", false
	}
	for client, member := range m.everyGroup(ctx) {
		if c, err := client.Inspect(ctx, member.Container.Ref); err == nil && !c.HostNetwork && hasAddress(c.PID, address) {
			return labels.Parse(member.Group).Function, labels.Selected(member.Group)
		}
	}
	return "", false
}

func hasAddress(pid int, address netip.Addr) bool {
	var all []net.Addr
	_ = probes.InNetns(fmt.Sprintf("/proc/%d/ns/net", pid), func() (err error) {
		all, err = net.InterfaceAddrs()
		return err
	})
	return slices.ContainsFunc(all, func(own net.Addr) bool {
		prefix, _ := netip.ParsePrefix(own.String())
		return prefix.Addr() == address
	})
}
