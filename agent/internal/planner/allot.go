package planner

import (
	"cmp"
	"slices"
)

// Claim is what a function could use, in bytes. Each tier includes the one before it.
type Claim struct {
	Floor, WorkingSet, Whole int64
	// Value and RestValue are the wait that its working set and its rest are expected to save.
	Value, RestValue float64
	// Firm gets its working set whatever the room. Urgent gets its rest along with that. An Entire rest is of no use in part.
	Firm, Urgent, Entire bool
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

// Allot is the one test of room. It gives out every floor, and then working sets and rests in the order
// of value for each byte. A working set fits whole or not at all, and comes before its own rest.
func Allot(room []int64, claims []Claim) []Grant {
	room = slices.Clone(room)
	grants := make([]Grant, len(claims))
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
	type tier struct {
		at    int
		rest  bool
		worth float64
	}
	tiers := make([]tier, 0, 2*len(claims))
	for at, claim := range claims {
		if raise(at, claim.Floor); claim.Firm {
			raise(at, claim.WorkingSet)
		}
		tiers = append(tiers, tier{at: at, worth: claim.Value / float64(max(1, claim.WorkingSet-claim.Floor))})
	}
	for at, claim := range claims {
		if worth := claim.RestValue / float64(max(1, claim.Whole-claim.WorkingSet)); claim.Urgent {
			tiers = append(tiers, tier{at, true, tiers[at].worth})
		} else if claim.Whole > claim.WorkingSet {
			tiers = append(tiers, tier{at, true, min(worth, tiers[at].worth)})
		}
	}
	slices.SortStableFunc(tiers, func(a, b tier) int { return cmp.Compare(b.worth, a.worth) })
	for _, tier := range tiers {
		switch claim, grant := claims[tier.at], &grants[tier.at]; {
		case !tier.rest && claim.WorkingSet <= most(tier.at):
			grant.Fits = true
			raise(tier.at, claim.WorkingSet)
		case tier.rest && grant.Fits && (!claim.Entire || claim.Whole <= most(tier.at)):
			raise(tier.at, min(claim.Whole, most(tier.at)))
		}
	}
	return grants
}

// Prospect is what is known of a function's next call.
type Prospect struct {
	// Chance is the policy's, for this slot. Idle counts the slots since its last call, and Ahead those
	// until a later one is predicted, if any is.
	Chance      float64
	Idle, Ahead int64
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
		chance *= borrowedDiscount
	case !p.Wanted && !p.Favoured:
		chance *= unwantedDiscount
	}
	if p.Ahead > 0 && !p.Borrowed {
		chance += cycleShare / float64(p.Ahead)
	}
	return chance * p.Stake
}

// Demand is how much a second of each call's wait counts for, if a slot that has any calls has so
// many, weighted by its priority.
func (p Prospect) Demand(calls float64) float64 {
	if p.Ahead > 0 {
		// No preload brings a rest back, so the predicted call counts in each slot until then.
		p.Chance = max(p.Chance, 1/float64(1+p.Ahead))
	}
	p.Stake, p.Ahead, p.CalledNow = calls, 0, false
	return p.Value()
}
