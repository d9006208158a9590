package machine

import "time"

// Wish is the agent's decision for one slot.
type Wish struct {
	Load bool
	// Predicted marks a new reason to load, which ends an eviction by order.
	Predicted bool
	// Distant says that no call is predicted for a long time.
	Distant bool
	// Lead asks for a report of the next call.
	Lead bool
	// NextCall is when a call is predicted, or zero.
	NextCall time.Time
}

// demand is every reason for a group to be warm.
type demand struct {
	wish Wish
	// evicted is an eviction by order, which overrules the wish.
	evicted bool
	// pressed is set while others wait for its memory.
	pressed   bool
	holdUntil time.Time
	// judged counts the calls that are no longer a reason.
	judged uint64
}

func (d demand) held(now time.Time) bool { return now.Before(d.holdUntil) }

func (m Machine) wanted(now time.Time) bool {
	inUse := m.demand.wish.Load && !m.demand.evicted || m.ledger.calls() > m.demand.judged
	// A pause shows that it is idle now, and leaves a prediction standing.
	return inUse && (!m.paused || m.demand.wish.Predicted) || m.demand.held(now) || m.rules.Keep
}

// Wished brings a decision that has taken account of every call that Take has returned.
type Wished struct{ Wish }

func (e Wished) apply(s *step) {
	if e.Predicted || s.ledger.calls() > s.demand.judged {
		s.demand.evicted = false
	}
	s.demand.wish, s.demand.judged = e.Wish, max(s.demand.judged, s.ledger.taken)
	s.eviction.resting = false
	// A page-out may be far back in a queue, and the preload must not wait for it.
	if s.phase == Hibernating && s.wanted(s.now) {
		s.rouse("a preload", wake{at: s.now, preload: true})
	}
}

// Preloaded wakes the group without waiting its turn, and keeps it until the given time.
type Preloaded struct {
	Why   string
	Until time.Time
}

func (e Preloaded) apply(s *step) {
	if e.Until.After(s.demand.holdUntil) {
		s.demand.holdUntil = e.Until
	}
	s.demand.evicted = false
	s.rouse(e.Why, wake{at: s.now, preload: true})
}

// TurnCame ends AwaitTurn.
type TurnCame struct{}

func (TurnCame) apply(s *step) {
	if s.job = nil; s.wanted(s.now) {
		s.rouse("a preload", wake{at: s.now, preload: true})
	}
}
