package budget

import (
	"cmp"
	"math"
	"slices"

	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/state/history"
)

const gibibyte = 1 << 30

type candidate struct {
	id    history.ID
	worth float64
}

// Worth is the waiting that a function is expected to save in this slot by being loaded, in seconds
// for each GiB that it holds, weighted by its priority. It is infinite for a pinned function, and
// zero for an unknown one.
func (p *Policy) Worth(id history.ID) float64 {
	f := p.find(id)
	if f == nil {
		return 0
	}
	if f.cost.Pinned {
		return math.Inf(1)
	}
	return p.value(id) * gibibyte / float64(p.costs.Fill(f.cost).Bytes)
}

func (p *Policy) value(id history.ID) float64 {
	f := &p.functions[id]
	return planner.Prospect{
		Chance: p.inner.Describe(id).Chance, Idle: int64(p.slot - f.lastCall), Stake: Weight(f.cost) * p.costs.Fill(f.cost).Wake.Seconds(),
		CalledNow: f.calledNow, Wanted: f.wanted, Loaded: f.loaded, Favoured: f.cost.Priority > 0, Borrowed: f.cost.Borrowed,
	}.Value()
}

// Called tells of a call in the slot under way, of which the inner policy has yet to hear.
func (p *Policy) Called(id history.ID) {
	if f := p.find(id); f != nil {
		f.calledNow = true
	}
}

// Surplus picks, from functions that are warm and idle, the least worthy unpinned ones whose sizes
// add up to at least bytes, least worthy first. If all of them fall short it returns them all. It
// changes nothing: the driver calls Unload for each that it evicts.
func (p *Policy) Surplus(held []history.ID, bytes int64) []history.ID {
	var ranked []candidate
	for _, id := range held {
		if f := p.find(id); f != nil && !f.cost.Pinned {
			ranked = append(ranked, candidate{id: id})
		}
	}
	p.rank(ranked)
	var surplus []history.ID
	for _, c := range slices.Backward(slices.Compact(ranked)) {
		if bytes <= 0 {
			break
		}
		surplus = append(surplus, c.id)
		bytes -= p.size(c.id)
	}
	return surplus
}

// rank sorts the worthiest first.
func (p *Policy) rank(candidates []candidate) {
	for i := range candidates {
		candidates[i].worth = p.Worth(candidates[i].id)
	}
	slices.SortFunc(candidates, func(a, b candidate) int {
		return cmp.Or(cmp.Compare(b.worth, a.worth), cmp.Compare(a.id, b.id))
	})
}

func (p *Policy) size(id history.ID) int64 {
	if p.functions[id].cost.Absent {
		return 0
	}
	return p.costs.Fill(p.functions[id].cost).Bytes
}
