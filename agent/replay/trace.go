package replay

import (
	"cmp"
	"iter"
	"slices"
	"time"

	"github.com/spes/spes/state/history"
)

// Trace is the calls of some functions over time. It is safe for concurrent use.
type Trace struct {
	// Slot is the length of a slot.
	Slot time.Duration
	// Functions is indexed by ID, in order of Since. That is the slot of the first call, unless
	// the trace says when watching began.
	Functions []history.Function
	// Relative is set when the trace tells the time of day but not the date.
	Relative bool

	// exported is set when Since tells when a function came, and coarse when the times are less exact than a slot.
	exported, coarse bool
	calls            []series
	measured         []Footprint
	pinned           []bool
	observed         stretches
	partial          stretches
}

// Bounds returns the first observed slot and the one after the last. They are equal when the
// trace is empty.
func (t *Trace) Bounds() (first, end history.Slot) {
	if len(t.observed) == 0 {
		return 0, 0
	}
	return t.observed[0].from, t.observed[len(t.observed)-1].until
}

// blockSlots is how many frames are unpacked at once: enough to spread the cost of visiting every
// function, and few enough for the frames' ends to stay in the cache.
const blockSlots = 64

// Frames yields a frame for every observed slot, in order. A frame's calls are valid until the
// next is yielded.
func (t *Trace) Frames() iter.Seq[history.Frame] {
	return func(yield func(history.Frame) bool) {
		// A second goroutine unpacks ahead of the consumer.
		const blocks = 3
		free, full := make(chan []history.Frame, blocks), make(chan []history.Frame, blocks)
		for range blocks {
			free <- make([]history.Frame, blockSlots)
		}
		go t.unpack(free, full)
		defer func() {
			close(free)
			for range full {
			}
		}()
		for block := range full {
			for _, frame := range block {
				if !yield(frame) {
					return
				}
			}
			free <- block
		}
	}
}

func (t *Trace) unpack(free <-chan []history.Frame, full chan<- []history.Frame) {
	defer close(full)
	cursors := make([]cursor, len(t.calls))
	for id, calls := range t.calls {
		cursors[id] = calls.cursor()
	}
	for _, stretch := range t.observed {
		for from := stretch.from; from < stretch.until; from += blockSlots {
			block, wanted := <-free
			if !wanted {
				return
			}
			until := min(from+blockSlots, stretch.until)
			block = block[:until-from]
			for i := range block {
				slot := from + history.Slot(i)
				block[i] = history.Frame{Slot: slot, Calls: block[i].Calls[:0], Partial: t.partial.holds(slot)}
			}
			for id := range cursors {
				for c := &cursors[id]; c.slot < until; c.advance() {
					frame := &block[c.slot-from]
					frame.Calls = append(frame.Calls, history.Call{ID: history.ID(id), Count: c.count})
				}
			}
			full <- block
		}
	}
}

// stretch is the slots from one, up to but without another.
type stretch struct{ from, until history.Slot }

type stretches []stretch

// merged returns the same slots as stretches that are sorted and apart, as holds needs them.
func (s stretches) merged() stretches {
	slices.SortFunc(s, func(a, b stretch) int { return cmp.Compare(a.from, b.from) })
	kept := s[:0]
	for _, next := range s {
		if n := len(kept); n > 0 && next.from <= kept[n-1].until {
			kept[n-1].until = max(kept[n-1].until, next.until)
		} else if next.from < next.until {
			kept = append(kept, next)
		}
	}
	return kept
}

func (s stretches) holds(slot history.Slot) bool {
	i, _ := slices.BinarySearchFunc(s, slot, func(a stretch, slot history.Slot) int { return cmp.Compare(a.until-1, slot) })
	return i < len(s) && s[i].from <= slot
}

// before counts the slots that precede end.
func (s stretches) before(end history.Slot) int {
	slots := 0
	for _, stretch := range s {
		slots += int(max(min(stretch.until, end)-stretch.from, 0))
	}
	return slots
}
