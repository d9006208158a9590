package replay

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/spes/spes/state/history"
)

// series is one function's calls, packed so that a timer or a steady load takes a few bytes a day.
// A token is one to three uvarints, and the low bits of the first tell its kind. The first token
// is a single or a counted, with the slot itself for a gap.
type series struct {
	tokens      []byte
	first, last history.Slot
}

// The kinds of token, and what each holds. A gap is the distance from the previous call.
const (
	single   = iota // gap; the count is 1
	adjacent        // count; the gap is 1
	counted         // gap, count
	repeated        // gap, count, further repeats of both

	kindBits = 2
)

const never = history.Slot(math.MaxInt64)

// event is a function's calls in one slot.
type event struct {
	slot  history.Slot
	count uint32
}

// tidy sorts events and adds up those of one slot.
func tidy(events []event) []event {
	slices.SortFunc(events, func(a, b event) int { return cmp.Compare(a.slot, b.slot) })
	kept := events[:0]
	for _, e := range events {
		if n := len(kept); n > 0 && kept[n-1].slot == e.slot {
			kept[n-1].count = uint32(min(uint64(kept[n-1].count)+uint64(e.count), math.MaxUint32))
		} else {
			kept = append(kept, e)
		}
	}
	return kept
}

// pack encodes tidy events.
func pack(events []event) series {
	if len(events) == 0 {
		return series{}
	}
	var scratch [4096]byte
	tokens := scratch[:0]
	var previous history.Slot
	for i := 0; i < len(events); {
		gap, count := events[i].slot-previous, events[i].count
		end := i + 1
		for i > 0 && end < len(events) && events[end].count == count && events[end].slot-events[end-1].slot == gap {
			end++
		}
		switch {
		case end > i+3:
			tokens = binary.AppendUvarint(tokens, uint64(gap)<<kindBits+repeated)
			tokens = binary.AppendUvarint(binary.AppendUvarint(tokens, uint64(count)), uint64(end-i-1))
		case count == 1:
			tokens, end = binary.AppendUvarint(tokens, uint64(gap)<<kindBits+single), i+1
		case gap == 1 && i > 0:
			tokens, end = binary.AppendUvarint(tokens, uint64(count)<<kindBits+adjacent), i+1
		default:
			tokens, end = binary.AppendUvarint(binary.AppendUvarint(tokens, uint64(gap)<<kindBits+counted), uint64(count)), i+1
		}
		previous, i = events[end-1].slot, end
	}
	return series{append([]byte(nil), tokens...), events[0].slot, previous}
}

// join returns the sum of pieces, none of them empty.
func join(pieces []series) series {
	slices.SortFunc(pieces, func(a, b series) int { return cmp.Compare(a.first, b.first) })
	// Only pieces that overlap are unpacked.
	apart, size := pieces[:0], 0
	for i := 0; i < len(pieces); {
		piece, last, end := pieces[i], pieces[i].last, i+1
		for ; end < len(pieces) && pieces[end].first <= last; end++ {
			last = max(last, pieces[end].last)
		}
		if end > i+1 {
			var events []event
			for _, overlapping := range pieces[i:end] {
				for c := overlapping.cursor(); c.slot != never; c.advance() {
					events = append(events, c.event)
				}
			}
			piece = pack(tidy(events))
		}
		apart, size, i = append(apart, piece), size+len(piece.tokens), end
	}
	if len(apart) == 0 {
		return series{}
	}
	joined := series{tokens: make([]byte, 0, size), first: apart[0].first}
	for _, piece := range apart {
		head, n := binary.Uvarint(piece.tokens)
		joined.tokens = binary.AppendUvarint(joined.tokens, head-uint64(joined.last)<<kindBits)
		joined.tokens = append(joined.tokens, piece.tokens[n:]...)
		joined.last = piece.last
	}
	return joined
}

// cursor walks a series. Past the end, its slot is never.
type cursor struct {
	event
	tokens  []byte
	next    int
	gap     history.Slot
	repeats uint64
}

func (s series) cursor() cursor {
	c := cursor{tokens: s.tokens}
	c.advance()
	return c
}

func (c *cursor) advance() {
	if c.repeats == 0 {
		c.nextToken()
		return
	}
	c.repeats--
	c.slot += c.gap
}

func (c *cursor) nextToken() {
	if c.next == len(c.tokens) {
		c.slot = never
		return
	}
	head := c.uvarint()
	c.gap, c.count = history.Slot(head>>kindBits), 1
	switch head & (1<<kindBits - 1) {
	case adjacent:
		c.gap, c.count = 1, uint32(c.gap)
	case counted:
		c.count = uint32(c.uvarint())
	case repeated:
		c.count = uint32(c.uvarint())
		c.repeats = c.uvarint()
	}
	c.slot += c.gap
}

// uvarint is binary.Uvarint without the checks, which our own bytes do not need.
func (c *cursor) uvarint() (value uint64) {
	for shift := 0; ; shift += 7 {
		b := c.tokens[c.next]
		c.next++
		if value |= uint64(b&0x7f) << (shift & 63); b < 0x80 {
			return value
		}
	}
}
