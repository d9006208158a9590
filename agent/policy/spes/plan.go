package spes

import (
	"math"

	"github.com/spes/spes/state/history"
)

const never = history.Slot(math.MaxInt64)

// window is a range of distances from a function's last call, both ends included.
type window struct{ from, to int32 }

// plan is a pattern compiled for Algorithm 1: when, after a call, the function is loaded.
type plan struct {
	// keep is the give-up time, in observed slots.
	keep int32
	// period is the distance between a timer's calls, or zero.
	period int32
	// first and more are the pre-warm windows, ascending and apart. Most plans have one at most.
	first window
	more  []window
}

// margins returns how many slots before and after a predicted call a function is loaded. Algorithm 1
// looks Prewarm slots each way from the slot that just ended, and so decides for the one after.
func (s *Settings) margins() (before, after int) { return max(0, s.Prewarm-1), s.Prewarm + 1 }

// around adds the pre-warm window of a predicted call.
func (p *Policy) around(d *demand, call history.Slot) {
	before, after := p.settings.margins()
	d.add(call-history.Slot(before), call+history.Slot(after))
}

func (s *Settings) compile(p pattern) plan {
	keep := s.GiveUp * s.GiveUpScale
	switch p.Category {
	case alwaysWarm:
		// A longer silence breaks the definition, and the function is trained again.
		keep = max(keep, s.YoungKeepAlive, int(s.AlwaysWarmIdle*float64(p.Evidence))+1)
	case dense:
		keep = s.GiveUpDense * s.GiveUpScale
	case pulsed:
		keep = s.GiveUpPulsed * s.GiveUpScale
	}
	result := plan{keep: int32(keep)}
	if len(p.Values) == 0 {
		return result
	}
	low, high := p.Values[0], p.Values[len(p.Values)-1]
	before, after := s.margins()
	if p.Category == regular {
		widening := int(min(p.Deviation, float64(s.RegularWidening)))
		before, after = before+widening, after+widening
	}
	if p.Evidence < s.RecentWaits {
		// Among a few waits, one late call can pass for the rule.
		before++
	}
	if p.Category == dense || p.Category >= possible && high-low <= s.PossibleRange {
		result.load(low+1-before, high+1+after)
	} else {
		for _, wait := range p.Values {
			result.load(wait+1-before, wait+1+after)
		}
	}
	if p.Category != dense && result.more == nil {
		result.period = int32((low+high)/2 + 1)
	}
	return result
}

// load adds a window that starts no earlier than the last one.
func (p *plan) load(from, to int) {
	last, next := &p.first, window{int32(max(1, from)), int32(to)}
	if len(p.more) > 0 {
		last = &p.more[len(p.more)-1]
	}
	switch {
	case last.to == 0:
		*last = next
	case next.from <= last.to+1:
		last.to = next.to
	default:
		p.more = append(p.more, next)
	}
}

// hold returns for how many slots after a call the function stays loaded without a break.
func (p *plan) hold() int32 {
	if p.first.from <= p.keep+1 {
		return max(p.keep, p.first.to)
	}
	return p.keep
}

// window returns the first window that has not ended at a distance from the last call.
func (p *plan) window(distance history.Slot) (window, bool) {
	if distance <= history.Slot(p.first.to) {
		return p.first, true
	}
	for _, w := range p.more {
		if distance <= history.Slot(w.to) {
			return w, true
		}
	}
	return window{}, false
}

// covers reports whether the call that ends a wait finds the function loaded.
func (p *plan) covers(wait int) bool {
	if wait < int(p.keep) {
		return true
	}
	w, ok := p.window(history.Slot(wait + 1))
	return ok && int(w.from) <= wait+1
}

// demand gathers the reasons to have a function loaded, as seen from one slot.
type demand struct {
	now history.Slot
	// until is the first slot that no present reason covers; next is when the first later one begins.
	until, next history.Slot
}

func newDemand(now history.Slot) demand { return demand{now, now, never} }

// add notes a reason that covers the slots from and to, and those between.
func (d *demand) add(from, to history.Slot) {
	if from > d.now {
		d.next = min(d.next, from)
	} else {
		d.until = max(d.until, to+1)
	}
}

func (d *demand) loaded() bool { return d.until > d.now }

// follow adds what a plan asks for after a call in slot last.
func (p *Policy) follow(d *demand, plan *plan, c category, last history.Slot) {
	// A call that has left the history counts no more, as it would not after a restart.
	expiry := last + history.Slot(p.settings.HistorySlots)
	if d.now > expiry {
		return
	}
	if left := int(plan.keep) - p.timeline.WatchedSince(last+1); left > 0 {
		d.add(d.now, min(expiry, d.now+history.Slot(left-1)))
	}
	if w, ok := plan.window(d.now - last); ok {
		d.add(last+history.Slot(w.from), min(expiry, last+history.Slot(w.to)))
	} else if base, ok := p.skipPeriods(plan, c, last, d.now); ok {
		d.add(base+history.Slot(plan.first.from), min(expiry, base+history.Slot(plan.first.to)))
	}
}

// skipPeriods returns the slot of the last call that a timer missed, or made unobserved. The next
// is expected a period later. A loose timer is followed only across a gap.
func (p *Policy) skipPeriods(plan *plan, c category, last, now history.Slot) (history.Slot, bool) {
	if plan.period == 0 || last < p.timeline.Horizon() {
		return 0, false
	}
	period, end := history.Slot(plan.period), history.Slot(plan.first.to)
	base := last + (now-last-end+period-1)/period*period
	unobserved := now - last - 1 - history.Slot(p.timeline.WatchedSince(last+1))
	if c == regular {
		return base, (base-last-unobserved)/period <= history.Slot(p.settings.MissedPeriods)
	}
	return base, unobserved > 0 && base-last-unobserved < 2*period
}

// announce adds the pre-warm windows around the calls that a leader's recent calls announce.
func (p *Policy) announce(d *demand, l link) {
	// The earliest window that is not over settles this slot, and the next visit finds the rest.
	_, after := p.settings.margins()
	if call, ok := p.functions[l.leader].series.Next(d.now - history.Slot(l.lag+after)); ok {
		p.around(d, call+history.Slot(l.lag))
	}
}

// demand is Algorithm 1 for one function. It reads only the history and what was learned, and not
// earlier decisions, so a restarted policy reaches the same answer.
func (p *Policy) demand(id history.ID, now history.Slot) demand {
	f, d := &p.functions[id], newDemand(now)
	last := f.series.Latest()
	if last.Slots > 0 {
		p.follow(&d, &f.plan, f.category, last.Last)
	}
	if !f.guided {
		return d
	}
	k := p.knowledge[id]
	for _, l := range k.links {
		if l.lag > 0 && !p.overruled[[2]history.ID{l.leader, id}] {
			p.announce(&d, l)
		}
	}
	if k.borrows() && last.Slots > 0 {
		plan := p.settings.compile(k.Adopted)
		p.follow(&d, &plan, k.Adopted.Category, last.Last)
	}
	for _, slot := range k.expected {
		p.around(&d, slot)
	}
	return d
}
