package machine

import "time"

// chores is the upkeep that is due.
type chores struct {
	inspect, checkGate bool
	inspectAt, tendAt  time.Time
}

// Noticed says that containerd has news of the group. Events only say when to look, so their
// order and their loss do not matter.
type Noticed struct {
	// Started is set when someone else has started its task, which counts as a call.
	Started bool
}

func (e Noticed) apply(s *step) {
	s.inspectNow()
	if e.Started {
		s.ledger.countStart(s.phase.taskless())
	}
}

func (s *step) inspectNow() { s.chores.inspect, s.chores.inspectAt = true, time.Time{} }

// Sight is what an inspection finds.
type Sight int

// The sights.
const (
	// SawNothing is a container that is gone, or no longer selected.
	SawNothing Sight = iota
	SawNoTask
	SawRunning
	SawPaused
	// SawStop is the record of a stop: this machine's own, or one that it now takes over.
	SawStop
)

// Inspected ends Inspect.
type Inspected struct {
	Sight Sight
	Rules Rules
	// NewTask is set when the task, or its probe, is not the one that was there before.
	NewTask bool
	// Overruled is set when someone else has started or replaced a container that is stopped.
	Overruled bool

	// Failed leaves the rest unknown. Retry is set unless a Noticed is sure to follow.
	Failed, Retry bool
}

func (e Inspected) apply(s *step) {
	s.job = nil
	if e.Failed {
		if !s.chores.inspect {
			s.chores.inspect, s.chores.inspectAt = e.Retry, s.now.Add(firstBackoff)
		}
		s.refuse(Busy("containerd cannot say what state it is in"))
		return
	}
	s.rules, s.stop.unmanaged = e.Rules, e.Sight == SawNothing
	// What was decided on older facts is decided again.
	s.eviction.attempt.stage = min(s.eviction.attempt.stage, foundQuiet)
	switch {
	case e.Sight == SawStop && s.phase != Stopped:
		s.settle(Stopped, "an earlier agent stopped it")
		s.stop.recorded = true
		s.startNow("the agent's start")
		s.inspectNow()
	case s.phase == Stopped:
		if e.Overruled || s.stop.unmanaged {
			s.startNow("someone else's change to its container")
		}
	case e.Sight == SawNothing:
		s.settle(Absent, "its container was deleted, or is no longer selected")
	case e.Sight == SawNoTask:
		s.settle(Exited, "it has no running task, and not by the agent's doing")
	default:
		if e.NewTask || s.phase == Absent || s.phase == Exited {
			s.settle(Warm, "its task is running")
		}
		if paused := e.Sight == SawPaused; paused != s.paused {
			s.paused, s.eviction.resting, s.story.reason = paused, false, "its task is running"
			// Whoever pauses it knows that it is idle.
			if paused {
				s.demand.holdUntil = time.Time{}
			}
		}
	}
}

// settle records a phase that someone else has brought about, and forgets the task that was.
func (s *step) settle(phase Phase, reason string) {
	s.become(phase, reason)
	s.paused, s.wake, s.eviction = false, wake{}, eviction{}
}

// Planned passes on what the machine needs of the planner's order.
type Planned struct {
	// Move asks for a Tend. Pressed says that others wait for the group's memory.
	Move, Pressed bool
}

func (e Planned) apply(s *step) {
	if s.demand.pressed = e.Pressed; e.Move {
		s.chores.tendAt = time.Time{}
	}
}

// Alarmed says that a caller waits for one fault after another. It asks for a Tend, in place of
// any under way. It also ends a page-out, since a signal to exit does not knock.
type Alarmed struct{}

func (Alarmed) apply(s *step) {
	_, tending := s.job.(Tend)
	s.Interrupt, s.chores.tendAt = s.Interrupt || tending || s.phase == Hibernating, time.Time{}
}

// Tended ends Tend.
type Tended struct{ Again time.Duration }

func (e Tended) apply(s *step) {
	if s.job = nil; s.now.Add(e.Again).Before(s.chores.tendAt) {
		s.chores.tendAt = s.now.Add(e.Again)
	}
}

// ProbeLost says that the group's calls go unseen until it is inspected.
type ProbeLost struct{}

func (ProbeLost) apply(s *step) {
	// The agent's own stop removes the cgroup, and the probe with it.
	if !s.phase.taskless() {
		s.rouse("the loss of its probe", wake{at: s.now})
		s.inspectNow()
	}
}
