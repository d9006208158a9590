package history

import "math/bits"

// Overlap counts a follower's active slots, and those that a leader's call came a given lag before.
type Overlap struct {
	Active, Announced int
	// Runs and AnnouncedRuns count only the first slot of each run. The slots of one burst are
	// not independent evidence, and its first is the one that would be cold.
	Runs, AnnouncedRuns int
}

// Rate returns the T-lagged co-occurrence rate (T-COR).
func (o Overlap) Rate() float64 { return float64(o.Announced) / float64(max(1, o.Active)) }

// CoOccurrence compares the follower's slots, from the given one on, with the leader's slots lag
// earlier.
func CoOccurrence(leader, follower *Series, lag int, from Slot) Overlap {
	var o Overlap
	from = follower.start(from)
	for at, carry := from, uint64(0); at <= follower.run.Last; at += 64 {
		active := follower.Bits(at)
		starts := active &^ (active<<1 | carry)
		carry = active >> 63
		if active == 0 {
			continue
		}
		announced := leader.Bits(at - Slot(lag))
		o.Active += bits.OnesCount64(active)
		o.Announced += bits.OnesCount64(active & announced)
		o.Runs += bits.OnesCount64(starts)
		o.AnnouncedRuns += bits.OnesCount64(starts & announced)
	}
	return o
}
