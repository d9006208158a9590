package probes

import (
	"encoding/binary"
	"errors"
	"net/netip"
	"slices"
	"strings"

	"github.com/cilium/ebpf"
)

// MaxIgnored is how many rules of each kind there can be, and LongestRule how many bytes a path or a user agent may have.
const MaxIgnored, LongestRule = 256, 63

// Ignore names the traffic that is no call: by where it comes from, by the function's port, or by what
// a clear-text HTTP/1 request says.
type Ignore struct {
	Sources []netip.Prefix
	Ports   []uint16
	// Paths match whatever the query. One that ends in * matches all that begin with the rest.
	Paths []string
	// UserAgents match from the start of any word of the field, in any letter case.
	UserAgents []string
}

func (i *Ignore) covers(peer netip.Addr, port uint16) bool {
	return slices.Contains(i.Ports, port) ||
		slices.ContainsFunc(i.Sources, func(source netip.Prefix) bool { return source.Contains(peer) })
}

// SetIgnore replaces the rules. A connection that is already open keeps what its source and port made of it.
func (p *Probes) SetIgnore(ignore Ignore) (err error) {
	for table, keys := range p.keysOf(*p.ignored.Swap(&ignore)) {
		for _, key := range keys {
			// A rule that was listed twice is gone the second time, so errors here mean nothing.
			_ = table.Delete(key)
		}
	}
	for table, keys := range p.keysOf(ignore) {
		for _, key := range keys {
			err = errors.Join(err, table.Put(key, uint8(1)))
		}
	}
	return errors.Join(err, p.traffic.PathRules.Set(uint32(len(ignore.Paths))), p.traffic.AgentRules.Set(uint32(len(ignore.UserAgents))))
}

func (p *Probes) keysOf(ignore Ignore) map[*ebpf.Map][][]byte {
	keys := map[*ebpf.Map][][]byte{}
	add := func(table *ebpf.Map, more ...[]byte) { keys[table] = append(keys[table], more...) }
	for _, source := range ignore.Sources {
		add(p.traffic.IgnoredSources, prefixKey(source))
	}
	for _, port := range ignore.Ports {
		add(p.traffic.IgnoredPorts, binary.NativeEndian.AppendUint16(nil, port))
	}
	for _, path := range ignore.Paths {
		if start, open := strings.CutSuffix(path, "*"); open {
			add(p.traffic.IgnoredPaths, textKey(start, 0))
		} else {
			add(p.traffic.IgnoredPaths, textKey(path+" ", 0), textKey(path+"?", 0))
		}
	}
	for _, agent := range ignore.UserAgents {
		add(p.traffic.IgnoredAgents, textKey(agent, lowerCase))
	}
	return keys
}

// lowerCase is the bit that the probe sets in each byte of a user agent.
const lowerCase = 0x20

func textKey(text string, setBits byte) []byte {
	var padded [LongestRule + 1]byte
	for at := range copy(padded[:], text) {
		padded[at] |= setBits
	}
	return append(binary.NativeEndian.AppendUint32(nil, uint32(8*len(text))), padded[:]...)
}

func prefixKey(prefix netip.Prefix) []byte {
	address := prefix.Addr().As16()
	bits := prefix.Bits() + 128 - prefix.Addr().BitLen()
	return append(binary.NativeEndian.AppendUint32(nil, uint32(bits)), address[:]...)
}
