package spes

import (
	"fmt"
	"strings"

	"github.com/spes/spes/agent/policy/internal/slots"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state/history"
)

// Explain implements policy.Policy.
func (p *Policy) Explain(id history.ID) []string {
	if !p.has(id) {
		return nil
	}
	f, k, slot := &p.functions[id], p.knowledge[id], slots.Length(p.settings.Slot)
	lines := []string{p.rule(k.Pattern)}
	switch k.Basis {
	case afterForgetting:
		lines = append(lines, "Its older history did not fit, and was left out.")
	case afterShift:
		lines = append(lines, "Its pattern changed lately, so only its last intervals count.")
	case afterAdjusting:
		lines = append(lines, "Its predicted intervals have been moved towards the latest ones.")
	}
	plan := f.plan
	if k.borrows() {
		lines = append(lines, fmt.Sprintf("Until it has a category of its own, it is treated as %s, as on another node.", k.Adopted.Category))
		plan = p.settings.compile(k.Adopted)
		plan.keep = max(plan.keep, f.plan.keep)
	}
	lines = append(lines, plan.sentence(slot))
	var guesses []string
	for _, l := range k.links {
		if l.trial {
			guesses = append(guesses, p.knowledge[l.leader].Name)
		}
	}
	if len(guesses) > 0 {
		lines = append(lines, "While it is new, it is also loaded after calls of these functions, which it may follow: "+strings.Join(guesses, ", ")+".")
	}
	var recent []int
	for _, w := range f.series.RecentWaits(nil, p.timeline, p.settings.RecentWaits) {
		recent = append(recent, w.Slots)
	}
	return append(lines, slot.Recent(recent))
}

func (p *Policy) rule(found pattern) string {
	s, slot := &p.settings, slots.Length(p.settings.Slot)
	intervals, predicted := words.Count(found.Evidence, "interval"), slot.Intervals(found.Values)
	switch found.Category {
	case alwaysWarm:
		return fmt.Sprintf("It was idle for at most %s of the %s observed.", percent(s.AlwaysWarmIdle), slot.Span(found.Evidence))
	case regular:
		return fmt.Sprintf("Over %s, the time between its calls has hardly varied (nine in ten differ by at most %s, or their standard deviation is within %s of the mean). It is expected every %s.",
			intervals, slot.Span(int(s.RegularSpread)), percent(s.RegularVariation), predicted)
	case approRegular:
		return fmt.Sprintf("%s or more of its %s have one of %s. It is expected after %s.",
			percent(s.ApproCoverage), intervals, words.Count(s.ApproModes, "length"), predicted)
	case dense:
		return fmt.Sprintf("In 90%% of its %s, the next call came within %s.", intervals, slot.Span(s.DenseWait+1))
	case successive:
		return fmt.Sprintf("Its calls come in bursts, each of at least %s or each of at least %s. The start of a burst is not predicted.",
			slot.Span(s.SuccessiveSlots), words.Count(s.SuccessiveCalls, "call"))
	case pulsed:
		return fmt.Sprintf("No fixed pattern fits its %s, and on its recent history a short keep-alive did best.", intervals)
	case correlated:
		return fmt.Sprintf("At least %s of the time it is called within %s of another function, and on its recent history loading it after that one's call did best.",
			percent(s.LinkRate), slot.Span(s.LinkLag))
	case possible, newlyPossible:
		return fmt.Sprintf("No fixed pattern fits its %s, but some repeat (%s), and on its recent history expecting those did best.",
			intervals, predicted)
	}
	return fmt.Sprintf("No pattern has been found yet. For that, a new function needs %s between calls, or %s of calls without one. An older function needs regular calls, or a call in the last %s of its history.",
		words.Count(s.MinWaits, "pause"), slot.Span(s.AlwaysWarmSlots), percent(s.ValidationShare))
}

func (p *plan) sentence(slot slots.Length) string {
	hold := p.hold()
	text := "After a call it stays loaded for " + slot.Span(int(hold))
	var later []string
	for _, w := range append([]window{p.first}, p.more...) {
		if w.to > hold {
			later = append(later, slot.Span(int(w.from))+" to "+slot.Span(int(w.to)))
		}
	}
	if len(later) > 0 {
		text += ", and it is loaded again " + strings.Join(later, ", ") + " after the call"
	}
	return text + "."
}

func percent(share float64) string { return fmt.Sprintf("%.4g%%", 100*share) }
