package cluster

import (
	"crypto/sha256"
	"encoding/binary"
)

// maxFilter keeps a roster, with the longest name, inside one broadcast.
const maxFilter = 1024

// roster tells which groups a node hosts, so that its peers send it nothing else. It is a Bloom
// filter: a false positive costs a few bytes, which the receiver drops.
type roster struct {
	origin  string
	version version
	filter  []byte
}

// groupHash holds the positions of a group in a filter of any size.
type groupHash [6]uint32

func hashGroup(group string) groupHash {
	sum := sha256.Sum256([]byte(group))
	var hash groupHash
	for i := range hash {
		hash[i] = binary.BigEndian.Uint32(sum[4*i:])
	}
	return hash
}

func newFilter(groups []string) []byte {
	filter := make([]byte, min(2*len(groups)+2, maxFilter))
	for _, group := range groups {
		for _, position := range hashGroup(group) {
			filter[position/8%uint32(len(filter))] |= 1 << (position % 8)
		}
	}
	return filter
}

func (r roster) mayHost(hash groupHash) bool {
	if len(r.filter) == 0 {
		return false
	}
	for _, position := range hash {
		if r.filter[position/8%uint32(len(r.filter))]&(1<<(position%8)) == 0 {
			return false
		}
	}
	return true
}
