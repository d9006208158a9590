package machine

import (
	"errors"
	"fmt"
	"time"
)

// stop is the way from a running task to none, and back. The order is what loses no request:
// record the stop, shut the gate, make sure that nobody got in before that, and only then signal.
type stop struct {
	// recorded is set from before the gate is shut until it is open and the record is gone.
	recorded bool
	retry    backoff
	// With closing or unmanaged, a start that fails is not tried again, and abandoned is set.
	closing, unmanaged, abandoned bool
}

// GateShut ends ShutGate.
type GateShut struct {
	Err error
	// Traffic is the counter of Sampled, read last of all.
	Traffic uint64
}

func (e GateShut) apply(s *step) {
	s.job, s.stop.recorded = nil, true
	switch {
	case errors.Is(e.Err, ErrUnfit) && s.intent() != ByOrder:
		// The next attempt settles for hibernation.
		s.eviction.attempt, s.eviction.unstoppable = attempt{}, Why(e.Err)
	case e.Err != nil:
		s.refuse(e.Err)
	case s.disturbed() || e.Traffic != s.eviction.attempt.first.Traffic:
		s.refuse(errCalled)
	default:
		s.fallAsleep(Stopping)
		s.stop.retry = backoff{}
	}
}

// Terminated ends Terminate.
type Terminated struct{ Err error }

func (e Terminated) apply(s *step) {
	s.job = nil
	s.become(Stopped, s.story.reason)
	if e.Err != nil {
		s.Trouble = fmt.Errorf("stop failed: %w", e.Err)
		s.startNow("a stop that failed")
	}
	if s.order.done {
		s.answer(e.Err)
	}
}

func (s *step) startNow(why string) {
	s.stop.retry.notBefore = time.Time{}
	s.rouse(why, wake{at: s.now})
}

// Started ends Start.
type Started struct {
	Err error
	// Disowned is set when the container is no longer the agent's to start.
	Disowned bool
}

func (e Started) apply(s *step) {
	s.job = nil
	if e.Err == nil && !e.Disowned {
		if s.stop.retry.pause == 0 {
			s.measureWake(Stopped, s.now.Sub(s.wake.at), s.wake.byCaller)
		}
		s.become(Warm, "woken by "+s.story.wokenBy)
		s.endWake()
		s.eviction, s.stop.retry = eviction{}, backoff{}
		s.inspectNow()
		return
	}
	if e.Err != nil {
		s.Trouble = fmt.Errorf("start failed: %w", e.Err)
	}
	if e.Disowned || s.stop.closing || s.stop.unmanaged {
		s.stop.abandoned = e.Err != nil && s.stop.closing
		s.settle(Exited, "it was stopped, and the agent does not start it")
		s.inspectNow()
		return
	}
	s.stop.retry.fail(s.now)
	s.become(Stopped, fmt.Sprintf("it failed to start (%v); its callers are refused until the next try", e.Err))
}

// GateOpened ends OpenGate.
type GateOpened struct{ Err error }

func (e GateOpened) apply(s *step) {
	s.job, s.stop.recorded = nil, false
	// The next inspection finds the record, and undoes the rest.
	if e.Err != nil {
		s.Trouble = fmt.Errorf("end the stop: %w", e.Err)
		s.chores.inspect, s.chores.inspectAt = true, s.now.Add(firstBackoff)
	}
}

// GateCheckDue asks for a CheckGate.
type GateCheckDue struct{}

func (GateCheckDue) apply(s *step) { s.chores.checkGate = true }

// GateChecked ends CheckGate.
type GateChecked struct{ Lost bool }

func (e GateChecked) apply(s *step) {
	if s.job = nil; e.Lost {
		s.rouse("the loss of its gate", wake{at: s.now})
	}
}

// Closing says that the agent is ending. The machine starts a stopped group, and then exits. A
// hibernated one needs nobody.
type Closing struct{}

func (Closing) apply(s *step) {
	s.stop.closing, s.Interrupt = true, true
	s.answer(errors.New("the agent is stopping"))
	s.startNow("the agent's end")
}
