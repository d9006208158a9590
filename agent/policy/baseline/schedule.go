package baseline

import (
	"math"
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/internal/slots"
	"github.com/spes/spes/state/history"
)

// window is the slots in which a function is to be loaded: from, and up to but without until.
type window struct{ from, until history.Slot }

const forever = history.Slot(math.MaxInt64)

func (w window) holds(slot history.Slot) bool { return w.from <= slot && slot < w.until }

type plan struct {
	window
	// alarm is the slot of the next review, or zero when none is booked.
	alarm          history.Slot
	loaded, queued bool
}

// schedule turns windows into changes, with work in proportion to what is due.
type schedule struct {
	plans   []plan
	queue   []history.ID
	alarms  map[history.Slot][]history.ID
	decided history.Slot
	changes []policy.Change
}

// grow returns items, lengthened if need be so that id is an index.
func grow[T any](items []T, id history.ID) []T {
	if missing := int(id) + 1 - len(items); missing > 0 {
		return append(items, make([]T, missing)...)
	}
	return items
}

func (s *schedule) add(id history.ID) { s.plans = grow(s.plans, id) }

func (s *schedule) remove(id history.ID) {
	if int(id) < len(s.plans) {
		s.plans[id] = plan{queued: s.plans[id].queued}
	}
}

// called notes that a call loaded a function, whatever was decided. Its window must be set too.
func (s *schedule) called(id history.ID) { s.plans[id].loaded = true }

func (s *schedule) set(id history.ID, w window) {
	s.plans[id].window = w
	s.enqueue(id)
}

func (s *schedule) enqueue(id history.ID) {
	if p := &s.plans[id]; !p.queued {
		p.queued = true
		s.queue = append(s.queue, id)
	}
}

// Decide implements policy.Policy.
func (s *schedule) Decide(slot history.Slot) []policy.Change {
	if slot == s.decided+1 {
		s.ring(slot)
	} else {
		var due []history.Slot
		for at := range s.alarms {
			if at <= slot {
				due = append(due, at)
			}
		}
		slices.Sort(due)
		for _, at := range due {
			s.ring(at)
		}
	}
	s.decided = slot
	s.changes = s.changes[:0]
	for _, id := range s.queue {
		s.review(id, slot)
	}
	s.queue = s.queue[:0]
	return s.changes
}

func (s *schedule) ring(at history.Slot) {
	for _, id := range s.alarms[at] {
		if s.plans[id].alarm == at {
			s.plans[id].alarm = 0
			s.enqueue(id)
		}
	}
	delete(s.alarms, at)
}

func (s *schedule) review(id history.ID, slot history.Slot) {
	p := &s.plans[id]
	p.queued = false
	if wanted := p.holds(slot); wanted != p.loaded {
		p.loaded = wanted
		s.changes = append(s.changes, policy.Change{ID: id, Load: wanted})
	}
	next := p.until
	if slot < p.from {
		next = p.from
	}
	// An earlier alarm will book the later one when it rings.
	if next <= slot || next == forever || (p.alarm != 0 && p.alarm <= next) {
		return
	}
	if s.alarms == nil {
		s.alarms = map[history.Slot][]history.ID{}
	}
	p.alarm = next
	s.alarms[next] = append(s.alarms[next], id)
}

// after returns a window that is counted in idle slots from a call.
func after(call history.Slot, from, until int) window {
	return window{call + 1 + history.Slot(from), call + 1 + history.Slot(until)}
}

// describe reports a chance that falls as the window goes by without a call.
func (s *schedule) describe(id history.ID, category string) policy.Description {
	description := policy.Description{Category: category}
	if int(id) >= len(s.plans) {
		return description
	}
	if p := s.plans[id]; p.holds(s.decided) {
		description.Chance = 1 / float64(s.decided-p.from+2)
	}
	return description
}

func (s *schedule) explain(id history.ID, slot slots.Length) string {
	// A policy has not yet heard of the present slot's calls.
	const plan = "The policy's last plan was to "
	switch {
	case int(id) >= len(s.plans) || s.plans[id].until <= s.decided:
		return plan + "leave it unloaded until the next call."
	case s.decided < s.plans[id].from:
		return plan + "load it in " + slot.Span(int(s.plans[id].from-s.decided)) + "."
	case s.plans[id].until == forever:
		return plan + "keep it until its place is needed."
	default:
		return plan + "unload it within " + slot.Span(int(s.plans[id].until-s.decided)) + ", unless it is called."
	}
}
