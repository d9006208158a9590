package spes

import (
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// inForce returns the pattern that describes a function: its own, or else a peer's.
func (k *knowledge) inForce() pattern {
	if k.borrows() {
		return k.Adopted
	}
	return k.Pattern
}

// Describe implements policy.Policy.
func (p *Policy) Describe(id history.ID) policy.Description {
	if !p.has(id) {
		return policy.Description{Category: unknown.String()}
	}
	d := policy.Description{Category: p.knowledge[id].inForce().Category.String(), NextCall: p.NextCall(id)}
	d.Chance = p.chance(id, d.NextCall)
	return d
}

// NextCall returns the first predicted call from the slot last decided on, or zero.
func (p *Policy) NextCall(id history.ID) history.Slot {
	if !p.has(id) {
		return 0
	}
	f, k := &p.functions[id], p.knowledge[id]
	now, next := max(p.now, p.timeline.End()), never
	predict := func(slot history.Slot) {
		if slot >= now {
			next = min(next, slot)
		}
	}
	if last, shown := f.series.Latest(), k.inForce(); last.Slots > 0 {
		for _, wait := range shown.Values {
			predict(last.Last + history.Slot(wait) + 1)
		}
		if shown.Category == alwaysWarm && f.loaded {
			predict(now)
		}
		if next == never {
			// Past the centre of a window, the call to come is the one of the next period.
			late := history.Slot(f.plan.first.to - f.plan.period)
			if base, ok := p.skipPeriods(&f.plan, f.category, last.Last, now+late); ok {
				predict(base + history.Slot(f.plan.period))
			}
		}
	}
	for _, l := range k.links {
		if call, ok := p.functions[l.leader].series.Next(now - history.Slot(l.lag)); ok && !l.trial {
			predict(call + history.Slot(l.lag))
		}
	}
	for _, slot := range k.expected {
		predict(slot)
	}
	if next == never {
		return 0
	}
	return next
}
