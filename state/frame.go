package state

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"maps"
	"slices"

	"github.com/spes/spes/state/history"
)

// framesPerRead bounds both the memory that Frames holds and the time for which it delays a Write.
const framesPerRead = 256

// place says where in the log a slot's frame is. The log is in the order of writing and not of
// slots, so whichever way the clock steps, new frames are kept and old ones expire in their turn.
type place struct {
	slot history.Slot
	seq  uint64
}

type storedCall struct {
	serial serial
	count  uint32
}

// encodeFrame gives the slot, the partial flag, and for each call the step from the serial before
// it, whose lowest bit says that a count other than one follows. Most calls take a byte or two.
func encodeFrame(frame history.Frame, serials map[history.ID]serial) []byte {
	calls := make([]storedCall, 0, len(frame.Calls))
	for _, call := range frame.Calls {
		if number, known := serials[call.ID]; known && call.Count > 0 {
			calls = append(calls, storedCall{number, call.Count})
		}
	}
	slices.SortFunc(calls, func(a, b storedCall) int { return cmp.Compare(a.serial, b.serial) })
	b := append(binary.AppendVarint(nil, int64(frame.Slot)), 0)
	if frame.Partial {
		b[len(b)-1] = 1
	}
	var last serial
	for _, call := range calls {
		if step := uint64(call.serial-last) << 1; call.count == 1 {
			b = binary.AppendUvarint(b, step)
		} else {
			b = binary.AppendUvarint(binary.AppendUvarint(b, step|1), uint64(call.count))
		}
		last = call.serial
	}
	return b
}

// decodeFrame keeps the calls of members only. It also returns the highest serial named.
func decodeFrame(e entry, members map[serial]member) (frame history.Frame, last serial, err error) {
	d := decoder{rest: e.payload}
	frame.Slot, frame.Partial = history.Slot(d.signed()), d.unsigned() != 0
	for len(d.rest) > 0 {
		step, count := d.unsigned(), uint64(1)
		if step&1 != 0 {
			count = d.unsigned()
		}
		last += serial(step >> 1)
		if m, known := members[last]; known {
			frame.Calls = append(frame.Calls, history.Call{ID: m.id, Count: uint32(count)})
		}
	}
	slices.SortFunc(frame.Calls, func(a, b history.Call) int { return cmp.Compare(a.ID, b.ID) })
	return frame, last, d.err
}

// Frames visits the frames of the slots from from up to but not including until, in ascending
// order. Their IDs are those that held when it was called. visit may keep a frame, take its time
// and use the store.
func (s *Store) Frames(from, until history.Slot, visit func(history.Frame)) error {
	var members map[serial]member
	for {
		var frames []history.Frame
		err := s.view(func(t table) error {
			if members == nil {
				members = s.index.members // Write replaces this map, and never changes it
			}
			first, _ := s.index.find(from)
			for _, at := range s.index.frames[first:] {
				if at.slot >= until || len(frames) == framesPerRead {
					break
				}
				e, err := t.get(numberedKey(kindFrame, at.seq))
				if err != nil {
					return err
				}
				frame, _, err := decodeFrame(e, members)
				if err != nil {
					return err
				}
				frames = append(frames, frame)
			}
			return nil
		})
		for _, frame := range frames {
			from = frame.Slot + 1
			visit(frame)
		}
		if err != nil || len(frames) < framesPerRead {
			return err
		}
	}
}

func (x *index) find(slot history.Slot) (int, bool) {
	return slices.BinarySearchFunc(x.frames, slot, func(at place, slot history.Slot) int { return cmp.Compare(at.slot, slot) })
}

func (x *index) putFrames(t table, frames []history.Frame, keep int) error {
	serials, payloads := x.serialsByID(), make(map[history.Slot][]byte, len(frames))
	for _, frame := range frames {
		payloads[frame.Slot] = encodeFrame(frame, serials)
	}
	if len(payloads) > 1 {
		if err := x.addNewer(t, payloads); err != nil {
			return err
		}
	}
	slots := slices.Sorted(maps.Keys(payloads))
	slots = slots[max(0, len(slots)-keep):]

	// Take out the frames that are replaced, and then as many of the oldest as must make room.
	var gone []place
	kept := make([]place, 0, len(x.frames)+len(slots))
	for _, at := range x.frames {
		if _, replaced := payloads[at.slot]; replaced {
			gone = append(gone, at)
		} else {
			kept = append(kept, at)
		}
	}
	if excess := len(kept) + len(slots) - keep; excess > 0 {
		slices.SortFunc(kept, bySeq)
		gone, kept = append(gone, kept[:excess]...), kept[excess:]
	}
	for _, at := range gone {
		if err := t.Delete(numberedKey(kindFrame, at.seq)); err != nil {
			return err
		}
	}
	for _, slot := range slots {
		x.lastSeq++
		kept = append(kept, place{slot, x.lastSeq})
		if err := t.put(entry{numberedKey(kindFrame, x.lastSeq), payloads[slot]}); err != nil {
			return err
		}
	}
	slices.SortFunc(kept, bySlot)
	x.frames = kept
	return nil
}

func bySeq(a, b place) int  { return cmp.Compare(a.seq, b.seq) }
func bySlot(a, b place) int { return cmp.Compare(a.slot, b.slot) }

// addNewer keeps an import from outliving newer history. When a batch of frames reaches back
// before the frame written last, the stored frames from there on are written again with it.
func (x *index) addNewer(t table, payloads map[history.Slot][]byte) error {
	if len(x.frames) == 0 {
		return nil
	}
	present := slices.MaxFunc(x.frames, bySeq).slot
	first, _ := x.find(slices.Min(slices.Collect(maps.Keys(payloads))))
	for _, at := range x.frames[first:] {
		if _, replaced := payloads[at.slot]; replaced || at.slot > present {
			continue
		}
		e, err := t.get(numberedKey(kindFrame, at.seq))
		if err != nil {
			return err
		}
		payloads[at.slot] = bytes.Clone(e.payload)
	}
	return nil
}
