package spes

import (
	"math/bits"
	"slices"

	"github.com/spes/spes/state/history"
)

// score is what a strategy would have cost in the validation window.
type score struct {
	category    category
	cold, waste int
}

// validationStart returns the first slot of the validation window.
func (t *trainer) validationStart(unseen bool) history.Slot {
	s := t.settings
	from := t.timeline.Back(int(s.ValidationShare * float64(t.timeline.WatchedSince(min(t.first, t.k.Since)))))
	if unseen {
		// A quarter of so short a history may hold no call at all.
		from = min(from, t.waits[max(0, len(t.waits)-s.RecentWaits)].End)
	}
	return from
}

// assign makes an indeterminate function pulsed, correlated or possible, by trying each on its
// history from a slot on. A function that was not called there stays unknown.
func (t *trainer) assign(waits []history.Wait, links []link, from history.Slot) pattern {
	s, active := t.settings, t.f.series.Active(from)
	if active == 0 {
		return pattern{}
	}
	t.histogram.fill(waits)
	scores := []score{t.validate(s.patternOf(pulsed, &t.histogram), nil, from)}
	if slices.ContainsFunc(links, func(l link) bool { return l.lag > 0 }) {
		scores = append(scores, t.validate(s.patternOf(correlated, &t.histogram), links, from))
	}
	if repeated := s.patternOf(possible, &t.histogram); len(repeated.Values) > 0 {
		scores = append(scores, t.validate(repeated, nil, from))
	}
	return s.patternOf(s.choose(scores, active), &t.histogram)
}

// validate replays the history from a slot on under one strategy.
func (t *trainer) validate(p pattern, links []link, from history.Slot) score {
	plan, end := t.settings.compile(p), t.timeline.End()
	result := score{category: p.Category}
	idle := func(last, next history.Slot, called bool) {
		loaded, warm := plan.loaded(int32(max(0, from-last-1)), int32(next-last-1)), plan.covers(int(next-last-1))
		if len(links) > 0 {
			for at := max(from, last+history.Slot(plan.keep)+1); at <= next; at += 64 {
				announced := t.announced(links, at)
				if left := uint(next - at); left < 64 {
					warm = warm || announced>>left&1 == 1
					announced &= 1<<left - 1
				}
				loaded += bits.OnesCount64(announced)
			}
		}
		result.waste += loaded
		if called && !warm {
			result.cold++
		}
	}
	for i := len(t.waits) - 1; i >= 0 && t.waits[i].End >= from; i-- {
		idle(t.waits[i].Start(), t.waits[i].End, true)
	}
	if last := t.f.series.Latest().Last; t.timeline.Covers(last, end) {
		idle(last, end, false)
	}
	return result
}

// announced returns, for 64 slots, those in which the links would have had the function loaded.
func (t *trainer) announced(links []link, from history.Slot) (slots uint64) {
	before, after := t.settings.margins()
	for _, l := range links {
		if l.lag == 0 {
			continue
		}
		leader := &t.policy.functions[l.leader].series
		for lag := max(1, l.lag-before); lag <= l.lag+after; lag++ {
			slots |= leader.Bits(from - history.Slot(lag))
		}
	}
	return slots
}

// loaded counts the slots in which the plan has a function loaded, more than after and at most
// upTo slots from its last call.
func (p *plan) loaded(after, upTo int32) int {
	count := max(0, min(p.keep, upTo)-after)
	after = max(after, p.keep)
	count += max(0, min(p.first.to, upTo)-max(p.first.from-1, after))
	for _, w := range p.more {
		count += max(0, min(w.to, upTo)-max(w.from-1, after))
	}
	return int(count)
}

// choose applies the rise-rate rule, as the paper prints it, to the strategy with the fewest cold
// starts and the one with the least waste.
func (s *Settings) choose(scores []score, active int) category {
	warmest, leanest := scores[0], scores[0]
	for _, c := range scores[1:] {
		if c.cold < warmest.cold || c.cold == warmest.cold && c.waste < warmest.waste {
			warmest = c
		}
		if c.waste < leanest.waste || c.waste == leanest.waste && c.cold < leanest.cold {
			leanest = c
		}
	}
	coldRise := float64(leanest.cold-warmest.cold) / float64(max(1, warmest.cold))
	wasteRise := float64(warmest.waste-leanest.waste) / float64(max(1, leanest.waste))
	if float64(warmest.cold) <= s.GoodColdRate*float64(active) || coldRise*s.Alpha <= wasteRise {
		return warmest.category
	}
	return leanest.category
}
