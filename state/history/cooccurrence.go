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
	var carry uint64
	// The leader's word is made of two of its own, and the later of them serves again.
	from = follower.start(from)
	leaderIndex, shift := (from&^63-Slot(lag))>>6, uint(-lag&63)
	low, mask := leader.word(leaderIndex), ^uint64(0)<<(from&63)
	for index := from >> 6; index <= follower.run.Last>>6; index++ {
		leaderIndex++
		active, high := follower.word(index)&mask, leader.word(leaderIndex)
		starts, announced := active&^(active<<1|carry), low>>shift|high<<(64-shift)
		o.Active += bits.OnesCount64(active)
		o.Announced += bits.OnesCount64(active & announced)
		o.Runs += bits.OnesCount64(starts)
		o.AnnouncedRuns += bits.OnesCount64(starts & announced)
		low, mask, carry = high, ^uint64(0), active>>63
	}
	return o
}
