package history

import (
	"math"
	"math/bits"
)

// Series is one function's calls, at a bit for each retained slot: 2.5 KB for 14 days of minutes.
// The zero value is empty.
type Series struct {
	run Run
	// newest is the word that holds the last call. It is kept out of older, so that recording a
	// call seldom touches a second cache line.
	newest uint64
	older  []uint64
}

// Run is a stretch of consecutive slots with calls.
type Run struct {
	// Last is the run's last slot.
	Last Slot
	// Slots is the active time (AT).
	Slots uint32
	// Calls is the active number (AN). It saturates.
	Calls uint32
}

// First returns the run's first slot.
func (r Run) First() Slot { return r.Last - Slot(r.Slots) + 1 }

// Wait is a waiting time (WT): a stretch of watched, idle slots between two runs.
type Wait struct {
	// End is the slot of the call that ended the wait.
	End   Slot
	Slots int
}

// Start returns the slot of the call before the wait.
func (w Wait) Start() Slot { return w.End - Slot(w.Slots) - 1 }

// Add records calls in the slot that t observed last. When they begin a new run, it returns the
// run before, which is otherwise empty.
func (s *Series) Add(t *Timeline, count uint32) (ended Run) {
	slot := t.end - 1
	if slot>>6 != s.run.Last>>6 && s.run.Slots > 0 {
		s.advance(t)
	}
	s.newest |= 1 << (slot & 63)
	run := s.run
	if slot != run.Last+1 {
		s.run = Run{slot, 1, count}
		return run
	}
	s.run = Run{slot, run.Slots + 1, run.Calls + min(count, math.MaxUint32-run.Calls)}
	return Run{}
}

// advance makes newest the word of t's last slot, and drops the words that have expired.
func (s *Series) advance(t *Timeline) {
	const slack = 16 // words, so that the expired ones are seldom moved
	word, oldest := (t.end-1)>>6, t.Horizon()>>6
	last, newest := s.run.Last>>6, s.newest
	s.newest = 0
	if last < oldest {
		s.older = nil
		return
	}
	added := int(word - last)
	if len(s.older)+added > cap(s.older) {
		kept := s.older[max(0, len(s.older)-int(last-oldest)):]
		if need := len(kept) + added; need > cap(s.older) || cap(s.older) < int(word-oldest) {
			s.older = make([]uint64, 0, min(4*need, int(word-oldest)+slack))
		}
		s.older = append(s.older[:0], kept...)
	}
	s.older = append(s.older, newest)
	for range added - 1 {
		s.older = append(s.older, 0)
	}
}

// Latest returns the last run, which may not have ended. It is empty before the first call.
func (s *Series) Latest() Run { return s.run }

func (s *Series) word(index Slot) uint64 {
	i := uint64(index - s.run.Last>>6 + Slot(len(s.older)))
	if i < uint64(len(s.older)) {
		return s.older[i]
	}
	if i == uint64(len(s.older)) {
		return s.newest
	}
	return 0
}

// Bits returns 64 slots of the series: bit i is set when slot from+i had a call.
func (s *Series) Bits(from Slot) uint64 {
	shift := uint(from & 63)
	return s.word(from>>6)>>shift | s.word(from>>6+1)<<(64-shift)
}

// start clamps from to the slots that the series stores.
func (s *Series) start(from Slot) Slot {
	return max(from, (s.run.Last>>6-Slot(len(s.older)))<<6)
}

// Next returns the first slot with a call, from the given one on.
func (s *Series) Next(from Slot) (Slot, bool) {
	for at := s.start(from); at <= s.run.Last; at += 64 {
		if word := s.Bits(at); word != 0 {
			return at + Slot(bits.TrailingZeros64(word)), true
		}
	}
	return 0, false
}

// Active counts the slots with calls, from the given one on.
func (s *Series) Active(from Slot) int {
	from = s.start(from)
	count := bits.OnesCount64(s.word(from>>6) >> (from & 63))
	for index := from>>6 + 1; index <= s.run.Last>>6; index++ {
		count += bits.OnesCount64(s.word(index))
	}
	return count
}

// Waits appends, oldest first, the waiting times that follow calls from the given slot on. An idle
// stretch with a slot that t did not watch is not a waiting time.
func (s *Series) Waits(dst []Wait, t *Timeline, from Slot) []Wait {
	first, ok := s.Next(max(from, t.Horizon()))
	if !ok {
		return dst
	}
	unbroken := t.Covers(first, s.run.Last)
	// previous is the last call before the word in hand.
	previous := first
	for at, carry := first, uint64(1); at <= s.run.Last; at += 64 {
		word := s.Bits(at)
		for starts := word &^ (word<<1 | carry); starts != 0; starts &= starts - 1 {
			slot, idleFrom := at+Slot(bits.TrailingZeros64(starts)), previous+1
			if earlier := word & (starts&-starts - 1); earlier != 0 {
				idleFrom = at + Slot(bits.Len64(earlier))
			}
			if unbroken || t.Covers(idleFrom, slot) {
				dst = append(dst, Wait{slot, int(slot - idleFrom)})
			}
		}
		if carry = word >> 63; word != 0 {
			previous = at + Slot(bits.Len64(word)) - 1
		}
	}
	return dst
}

// RecentWaits returns the last n waiting times at most, oldest first, in the storage of buffer.
func (s *Series) RecentWaits(buffer []Wait, t *Timeline, n int) []Wait {
	for back := Slot(128); ; back *= 4 {
		buffer = s.Waits(buffer[:0], t, s.run.Last-back)
		if len(buffer) >= n || s.run.Last-back <= t.Horizon() {
			return append(buffer[:0], buffer[max(0, len(buffer)-n):]...)
		}
	}
}
