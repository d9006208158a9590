package planner

import (
	"cmp"
	"slices"
)

// Claim is what a function could use, in bytes. Each tier includes the one before it.
type Claim struct {
	Floor, WorkingSet, Whole int64
	// Value is the wait that its working set is expected to save.
	Value float64
	// Firm gets its working set whatever the room. Urgent is the first to get its rest.
	Firm, Urgent bool
	// Pools are those beside the first that hold it.
	Pools []int
}

func (c Claim) pools(yield func(int) bool) {
	if yield(0) {
		slices.Values(c.Pools)(yield)
	}
}

// Grant is what a function may hold. With Fits, that includes its working set.
type Grant struct {
	Bytes int64
	Fits  bool
}

// Allot is the one test of room. It gives out every floor, then whole working sets in the order of
// value for each byte, and then what is left to the rest, in the same order.
func Allot(room []int64, claims []Claim) []Grant {
	room = slices.Clone(room)
	grants, order, worth := make([]Grant, len(claims)), make([]int, len(claims)), make([]float64, len(claims))
	raise := func(at int, bytes int64) {
		for pool := range claims[at].pools {
			room[pool] -= bytes - grants[at].Bytes
		}
		grants[at].Bytes = bytes
	}
	most := func(at int) int64 {
		left := room[0]
		for pool := range claims[at].pools {
			left = min(left, room[pool])
		}
		return grants[at].Bytes + max(0, left)
	}
	for at, claim := range claims {
		order[at], worth[at] = at, claim.Value/float64(max(1, claim.WorkingSet-claim.Floor))
		if raise(at, claim.Floor); claim.Firm {
			raise(at, claim.WorkingSet)
		}
	}
	slices.SortFunc(order, func(a, b int) int { return cmp.Or(cmp.Compare(worth[b], worth[a]), cmp.Compare(a, b)) })
	for _, at := range order {
		if grants[at].Fits = claims[at].WorkingSet <= most(at); grants[at].Fits {
			raise(at, claims[at].WorkingSet)
		}
	}
	for _, urgent := range []bool{true, false} {
		for _, at := range order {
			if grants[at].Fits && claims[at].Urgent == urgent {
				raise(at, min(claims[at].Whole, most(at)))
			}
		}
	}
	return grants
}

// Prospect is what is known of a function's next call.
type Prospect struct {
	// Chance is the policy's, for this slot. Idle counts the slots since its last call.
	Chance float64
	Idle   int64
	// Stake is the seconds that a wake would cost its caller, weighted by its priority.
	Stake float64
	// Favoured has a raised priority. Borrowed is predicted on a peer's word alone.
	CalledNow, Wanted, Loaded, Favoured, Borrowed bool
}

// Value is the wait, in seconds, that having the function loaded is expected to save in this slot.
func (p Prospect) Value() float64 {
	chance := p.Chance + recencyChance/float64(max(p.Idle, 1))
	switch {
	case p.CalledNow:
		chance = max(chance, repeatChance)
	case p.Favoured && p.Loaded: // It stays on the operator's word, whatever a peer says.
	case p.Borrowed && p.Idle > 1:
		chance *= unwantedDiscount * unwantedDiscount
	case !p.Wanted && !p.Favoured:
		chance *= unwantedDiscount
	}
	return chance * p.Stake
}
