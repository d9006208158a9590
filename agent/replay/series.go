package replay

import (
	"cmp"
	"encoding/binary"
	"math"
	"slices"

	"github.com/spes/spes/state/history"
)

// series is one function's calls, packed so that a timer or a steady load takes a few bytes a day.
// Each token is a uvarint of the distance from the previous call and two flags, followed by the
// count and the number of repeats where the flags say so. The first token never repeats.
type series struct {
	tokens      []byte
	first, last history.Slot
}

const (
	hasCount   = 1
	hasRepeats = 2
	flagBits   = 2
	never      = history.Slot(math.MaxInt64)
)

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
		head := uint64(gap) << flagBits
		if count != 1 {
			head |= hasCount
		}
		if end > i+1 {
			head |= hasRepeats
		}
		tokens = binary.AppendUvarint(tokens, head)
		if head&hasCount != 0 {
			tokens = binary.AppendUvarint(tokens, uint64(count))
		}
		if head&hasRepeats != 0 {
			tokens = binary.AppendUvarint(tokens, uint64(end-i-1))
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
		joined.tokens = binary.AppendUvarint(joined.tokens, head-uint64(joined.last)<<flagBits)
		joined.tokens = append(joined.tokens, piece.tokens[n:]...)
		joined.last = piece.last
	}
	return joined
}

// cursor walks a series. Past the end, its slot is never.
type cursor struct {
	event
	tokens  []byte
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
	if len(c.tokens) == 0 {
		c.slot = never
		return
	}
	head := c.uvarint()
	c.gap, c.count = history.Slot(head>>flagBits), 1
	c.slot += c.gap
	if head&hasCount != 0 {
		c.count = uint32(c.uvarint())
	}
	if head&hasRepeats != 0 {
		c.repeats = c.uvarint()
	}
}

func (c *cursor) uvarint() uint64 {
	value, n := binary.Uvarint(c.tokens)
	c.tokens = c.tokens[n:]
	return value
}
