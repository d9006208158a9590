package forecast

import (
	"math"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/state/history"
)

const (
	constantChance = 0.995
	// A cold start of the rarest functions counts up to 1+rarityBonus times, and half of that bonus
	// is left at rareCalls active slots in rareSlots.
	rarityBonus = 6
	rareCalls   = 4
	rareSlots   = 1440
	// idleChance is the part of a chance that earns no bonus. Without it, a low threshold would
	// keep every rare function loaded all day.
	idleChance = 0.003
	// maxCostFactor bounds how far size, and wake latency, each move a function from the mean.
	maxCostFactor = 16
)

// Decide implements policy.Policy.
func (p *Policy) Decide(slot history.Slot) []policy.Change {
	p.rules.Decide(slot)
	p.missUpTo(slot - 1)
	p.restored = span{}
	p.decided = momentOf(slot, p.settings.Slot)
	p.changes = p.changes[:0]
	var x inputs
	for _, f := range p.functions {
		if f == nil {
			continue
		}
		f.chance, f.hint = constantChance, nil
		if !f.constant(slot) {
			p.gather(&x, f, &p.decided)
			f.chance = p.learner.served.chance(&x)
			p.consultRules(f, slot)
		}
		if load := f.cost.Pinned || p.score(f) >= p.settings.Threshold; load != f.loaded {
			f.loaded = load
			p.changes = append(p.changes, policy.Change{ID: f.id, Load: load})
		}
	}
	return p.changes
}

// score is the chance, weighted by what a cold start would cost and what staying loaded does.
func (p *Policy) score(f *function) float64 { return f.chance * f.rarityFactor() * p.costFactor(f) }

// rarityFactor favours the functions for which one cold start is a large share of all calls: those
// that are seldom called, and then only a few times.
func (f *function) rarityFactor() float64 {
	if f.chance <= idleChance {
		return 1
	}
	frequency := float64(f.overall.hits/max(f.overall.seen/rareSlots, 1)) / rareCalls
	exposure := float64((f.exposure.hits + 0.5) / (f.exposure.seen + 1))
	return 1 + rarityBonus*math.Sqrt(exposure)/(1+frequency*frequency)*(1-idleChance/f.chance)
}

// costFactor is 1 for a function of the node's mean size and wake latency, and of no priority.
func (p *Policy) costFactor(f *function) float64 {
	if f.cost == (policy.Cost{}) {
		return 1
	}
	bounded := func(ratio float64) float64 { return min(max(ratio, 1.0/maxCostFactor), maxCostFactor) }
	cost, mean := p.costs.Fill(f.cost), p.costs.Fill(policy.Cost{})
	return budget.Weight(cost) * bounded(float64(cost.Wake)/float64(mean.Wake)) * bounded(float64(mean.Bytes)/float64(cost.Bytes))
}
