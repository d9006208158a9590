package spes

import (
	"fmt"
	"strconv"
	"strings"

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

// rateSlots is how far back Describe looks for a function's rate of calls.
const rateSlots = 60

// Describe implements policy.Policy.
func (p *Policy) Describe(id history.ID) policy.Description {
	if !p.has(id) {
		return policy.Description{Category: unknown.String()}
	}
	f, shown := &p.functions[id], p.knowledge[id].inForce()
	d := policy.Description{Category: shown.Category.String(), NextCall: p.NextCall(id)}
	// Chance is a ranking: recency or the recent rate, raised as a predicted call comes near.
	if last := f.series.Latest(); last.Slots > 0 {
		streak := float64(last.Slots) / float64(last.Slots+2)
		since := p.timeline.Back(rateSlots)
		// A slot that was watched only in part counts as active, but not as watched.
		rate := min(1, float64(f.series.Active(since))/float64(1+p.timeline.WatchedSince(since)))
		d.Chance = max(rate, streak/float64(1+p.timeline.WatchedSince(last.Last+1)))
	}
	if d.NextCall != 0 {
		distance := float64(1 + d.NextCall - p.now)
		d.Chance = max(d.Chance, trust[shown.Category]/(distance*distance))
	}
	return d
}

// trust is roughly how often each category's predictions come true.
var trust = [...]float64{
	unknown: 0.2, alwaysWarm: 1, regular: 0.95, approRegular: 0.6, dense: 0.5, successive: 0.2,
	pulsed: 0.2, correlated: 0.7, possible: 0.2, newlyPossible: 0.2,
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

// Explain implements policy.Policy.
func (p *Policy) Explain(id history.ID) []string {
	if !p.has(id) {
		return nil
	}
	f, k := &p.functions[id], p.knowledge[id]
	lines := []string{p.rule(k.Pattern)}
	switch k.Basis {
	case afterForgetting:
		lines = append(lines, "Its older history did not fit, and was left out.")
	case afterShift:
		lines = append(lines, "Its pattern changed lately, so only its last waiting times count.")
	case afterAdjusting:
		lines = append(lines, "Its predicted waiting times have been moved towards the latest ones.")
	}
	plan := f.plan
	if k.borrows() {
		lines = append(lines, fmt.Sprintf("Until it has a category of its own, it is treated as %s, as on another node.", k.Adopted.Category))
		plan = p.settings.compile(k.Adopted)
		plan.keep = max(plan.keep, f.plan.keep)
	}
	lines = append(lines, plan.sentence())
	var guesses []string
	for _, l := range k.links {
		if l.trial {
			guesses = append(guesses, p.knowledge[l.leader].Name)
		}
	}
	if len(guesses) > 0 {
		lines = append(lines, "While it is new, it is also loaded after calls of these possible leaders: "+strings.Join(guesses, ", ")+".")
	}
	var recent []int
	for _, w := range f.series.RecentWaits(nil, p.timeline, p.settings.RecentWaits) {
		recent = append(recent, w.Slots)
	}
	if len(recent) == 0 {
		return append(lines, "It has no waiting times (idle slots between calls) yet.")
	}
	return append(lines, "Its recent waiting times (idle slots between calls), oldest first: "+list(recent)+".")
}

func (p *Policy) rule(found pattern) string {
	s, n := &p.settings, found.Evidence
	switch found.Category {
	case alwaysWarm:
		return fmt.Sprintf("It is always-warm: it was idle in at most %s of %d observed slots.", percent(s.AlwaysWarmIdle), n)
	case regular:
		return fmt.Sprintf("It is regular: its %d waiting times hardly vary (the 5th and 95th percentiles are within %g, or the standard deviation is within %s of the mean). It is predicted to wait %s slots, with a standard deviation of %.1f.",
			n, s.RegularSpread, percent(s.RegularVariation), list(found.Values), found.Deviation)
	case approRegular:
		return fmt.Sprintf("It is appro-regular: at most %d values make up %s or more of its %d waiting times. Its predicted waiting times are %s.",
			s.ApproModes, percent(s.ApproCoverage), n, list(found.Values))
	case dense:
		return fmt.Sprintf("It is dense: 90%% of its %d waiting times are at most %d slots.", n, s.DenseWait)
	case successive:
		return fmt.Sprintf("It is successive: its calls come in bursts, each of at least %d slots or each of at least %d calls. The start of a burst is not predicted.",
			s.SuccessiveSlots, s.SuccessiveCalls)
	case pulsed:
		return fmt.Sprintf("It is pulsed: its %d waiting times fit no fixed pattern, and on its recent history a short keep-alive did best.", n)
	case correlated:
		return fmt.Sprintf("It is correlated: at least %s of its active slots follow a leader's call at a lag of up to %d slots, and on its recent history loading it after that call did best.",
			percent(s.LinkRate), s.LinkLag)
	case possible, newlyPossible:
		return fmt.Sprintf("It is %s: its %d waiting times fit no fixed pattern, but some repeat (%s), and on its recent history expecting those did best.",
			found.Category, n, list(found.Values))
	}
	return fmt.Sprintf("It is unknown: a new function needs %d waiting times or %d active slots in a row to be categorised, and an older one needs a pattern or a call in the last %s of its history.",
		s.MinWaits, s.AlwaysWarmSlots, percent(s.ValidationShare))
}

func (p *plan) sentence() string {
	hold := p.hold()
	text := fmt.Sprintf("After a call it stays loaded for %d idle slots", hold)
	if hold == 1 {
		text = "After a call it stays loaded for 1 idle slot"
	}
	var later []string
	for _, w := range append([]window{p.first}, p.more...) {
		if w.to > hold {
			later = append(later, fmt.Sprintf("%d to %d", w.from, w.to))
		}
	}
	if len(later) > 0 {
		text += ", and it is loaded again " + strings.Join(later, ", ") + " slots after the call"
	}
	return text + "."
}

func percent(share float64) string { return fmt.Sprintf("%.4g%%", 100*share) }

func list(values []int) string {
	words := make([]string, len(values))
	for i, value := range values {
		words[i] = strconv.Itoa(value)
	}
	return strings.Join(words, ", ")
}
