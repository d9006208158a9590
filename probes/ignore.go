package probes

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
)

// MaxIgnored is how many sources, and how many ports, can be ignored.
const MaxIgnored = 256

// Ignore names the traffic that is no call: by where it comes from, or by the function's port.
type Ignore struct {
	Sources []netip.Prefix
	Ports   []uint16
}

func (i *Ignore) covers(peer netip.Addr, port uint16) bool {
	return slices.Contains(i.Ports, port) ||
		slices.ContainsFunc(i.Sources, func(source netip.Prefix) bool { return source.Contains(peer) })
}

// SetIgnore replaces the rules. A connection that is already open keeps its role.
func (p *Probes) SetIgnore(ignore Ignore) error {
	old := p.ignored.Swap(&ignore)
	// A rule that was listed twice is gone the second time, so errors here mean nothing.
	for _, source := range old.Sources {
		_ = p.traffic.IgnoredSources.Delete(prefixKey(source))
	}
	for _, port := range old.Ports {
		_ = p.traffic.IgnoredPorts.Delete(port)
	}
	var err error
	for _, source := range ignore.Sources {
		err = errors.Join(err, p.traffic.IgnoredSources.Put(prefixKey(source), uint8(1)))
	}
	for _, port := range ignore.Ports {
		err = errors.Join(err, p.traffic.IgnoredPorts.Put(port, uint8(1)))
	}
	return err
}

func prefixKey(prefix netip.Prefix) []byte {
	address := prefix.Addr().As16()
	bits := prefix.Bits() + 128 - prefix.Addr().BitLen()
	return append(binary.NativeEndian.AppendUint32(nil, uint32(bits)), address[:]...)
}
