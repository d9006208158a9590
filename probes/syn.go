package probes

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/sys/unix"
)

// syn is a caller's first packet, ready to be sent again.
type syn struct {
	from, to netip.AddrPort
	packet   []byte
}

const (
	ipv4HeaderBytes = 20
	ipv6HeaderBytes = 40
	tcpHeaderBytes  = 20
)

// parseSYN copies the IP and TCP headers at the start of captured. It drops any Fast Open data,
// which the caller sends again after the handshake, and fills in the checksum, which a virtual
// interface leaves for hardware to finish.
func parseSYN(captured []byte) (syn, bool) {
	if len(captured) < ipv4HeaderBytes+tcpHeaderBytes {
		return syn{}, false
	}
	ipv6 := captured[0]>>4 == 6
	start, addresses := int(captured[0]&0xf)*4, captured[12:20]
	if ipv6 {
		start, addresses = ipv6HeaderBytes, captured[8:40]
	}
	// With IPv6 extension headers, the caller's own retransmission has to serve.
	if start < ipv4HeaderBytes || start+tcpHeaderBytes > len(captured) || ipv6 && captured[6] != unix.IPPROTO_TCP {
		return syn{}, false
	}
	end := start + int(captured[start+12]>>4)*4
	if end < start+tcpHeaderBytes || end > len(captured) {
		return syn{}, false
	}
	packet := slices.Clone(captured[:end])
	tcp := packet[start:]
	if ipv6 {
		binary.BigEndian.PutUint16(packet[4:], uint16(len(tcp)))
	} else {
		binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
	}
	tcp[16], tcp[17] = 0, 0
	binary.BigEndian.PutUint16(tcp[16:], checksum(slices.Concat(addresses, []byte{0, unix.IPPROTO_TCP, 0, byte(len(tcp))}, tcp)))

	from, _ := netip.AddrFromSlice(addresses[:len(addresses)/2])
	to, _ := netip.AddrFromSlice(addresses[len(addresses)/2:])
	return syn{
		from:   netip.AddrPortFrom(from, binary.BigEndian.Uint16(tcp)),
		to:     netip.AddrPortFrom(to, binary.BigEndian.Uint16(tcp[2:])),
		packet: packet,
	}, true
}

// checksum is the Internet checksum of an even number of bytes.
func checksum(data []byte) uint16 {
	var sum uint32
	for word := range slices.Chunk(data, 2) {
		sum += uint32(binary.BigEndian.Uint16(word))
	}
	for sum > 0xffff {
		sum = sum>>16 + sum&0xffff
	}
	return ^uint16(sum)
}
