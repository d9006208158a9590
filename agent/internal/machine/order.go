package machine

import (
	"errors"
	"fmt"
	"time"
)

const (
	// An ordered eviction watches for orderedQuiet, and up to orderedLooks times: a request's
	// last packets and its garbage collection are no reason to refuse.
	orderedQuiet = 250 * time.Millisecond
	orderedLooks = 4
	// When memory is short, every moment of watching is spent over the budget.
	shedQuiet = 50 * time.Millisecond
)

// order is what somebody waits for. There is one at a time, and each is answered once.
type order struct {
	Evict
	evicting, warming bool
	looks             int
	// done is set once the group is on its way to sleep for this order.
	done bool
}

// Evict orders the group to sleep until its next call or predicted call.
type Evict struct {
	Reason string
	// Stop deletes its task or fails, unless its platform allows no stop.
	Stop bool
	// ForMemory spares a preload, and refuses a hibernation that would free little.
	ForMemory bool
}

func (e Evict) apply(s *step) {
	s.order = order{Evict: e, evicting: true}
	s.eviction.attempt = attempt{}
	s.inspectNow()
}

// AwaitWarm is an order that is answered when the wake under way is complete.
type AwaitWarm struct{}

func (AwaitWarm) apply(s *step) {
	s.order, s.stop.retry.notBefore = order{warming: true}, time.Time{}
}

func (s *step) quiet() time.Duration {
	switch {
	case s.order.ForMemory || s.demand.pressed && !s.order.evicting:
		return shedQuiet
	case s.order.evicting:
		return orderedQuiet
	}
	return s.config.Quiet
}

// settleOrder answers an order that needs no eviction, or can have none.
func (s *step) settleOrder() {
	switch {
	case s.order.warming && s.phase == Warm && !s.paused:
		s.answer(nil)
	case s.order.warming:
		s.answer(errors.New(s.standing()))
	case !s.order.evicting:
	case s.order.ForMemory && s.demand.held(s.now):
		s.answer(Busy("it has just been preloaded"))
	case s.phase == Stopped:
		s.overruleDemand()
		s.answer(nil)
	case s.phase == Absent || s.phase == Exited || s.paused && s.order.Stop:
		s.answer(Unfit(s.standing()))
	case s.rules.NoSleep != "":
		s.answer(Unfit(s.rules.NoSleep))
	case s.phase == Hibernated && (!s.order.Stop || s.rules.NoStop != ""):
		// Its own work may have brought pages back.
		s.overruleDemand()
		if s.order.Stop {
			s.story.reason = s.order.Reason + "; it is hibernated and not stopped, because " + s.rules.NoStop
		}
	}
}

func (s *step) standing() string {
	if s.paused {
		return "it is paused: someone else paused its task"
	}
	return fmt.Sprintf("it is %s: %s", s.phase, s.story.reason)
}

func (s *step) overruleDemand() {
	s.demand.evicted, s.demand.holdUntil, s.demand.judged = true, time.Time{}, s.ledger.calls()
	s.order.done = true
}

func (s *step) failLook(err error) {
	s.order.looks++
	s.order.done = false
	if !errors.Is(err, ErrBusy) || s.order.ForMemory || s.order.looks >= orderedLooks {
		s.answer(err)
	}
}

func (s *step) answer(result error) {
	if s.order.evicting || s.order.warming {
		s.order, s.Answered, s.Answer = order{}, true, result
	}
}
