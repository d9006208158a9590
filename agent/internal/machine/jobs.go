package machine

import "time"

// Job is work that may block. A group does one at a time, and each ends in the event named here.
type Job interface{ isJob() }

type job struct{}

func (job) isJob() {}

// The jobs.
type (
	// Inspect asks containerd about the group, and follows its task: Inspected.
	Inspect struct{ job }
	// Sample reads its counters: Sampled.
	Sample struct{ job }
	// Survey looks at its sockets and its memory: Surveyed.
	Survey struct {
		job
		Intent Intent
	}
	// PageOut takes its memory away: PagedOut.
	PageOut struct{ job }
	// PageIn brings back its working set: PagedIn.
	PageIn struct {
		job
		Preload bool
	}
	// Tend measures it, learns from its wake, and does what the planner has ordered: Tended.
	Tend struct {
		job
		// No page may be moved of one that is Untouched.
		Asleep, Untouched bool
	}
	// AwaitTurn waits until the node has time for a preload: TurnCame.
	AwaitTurn struct{ job }
	// ShutGate records a stop, holds back new callers, and looks for any that got in: GateShut.
	ShutGate struct {
		job
		Intent Intent
	}
	// Terminate ends its task: Terminated. An interrupt shortens the task's time to exit.
	Terminate struct{ job }
	// CheckGate makes sure that the gate is still there: GateChecked.
	CheckGate struct{ job }
	// Start runs a task, and waits until it is ready: Started.
	Start struct{ job }
	// OpenGate lets the callers in, and ends the stop: GateOpened.
	OpenGate struct {
		job
		// Abandon is set when it would not start, and is left to the next agent.
		Abandon bool
	}
)

// forever is the idle time of a group that has nothing to do until an event comes.
const forever = 24 * time.Hour

// Ready says that the group's worker is free.
type Ready struct{}

func (Ready) apply(s *step) {
	// No job is under way, and the wake that this step has found must not cut short its own.
	s.Idle, s.Interrupt = forever, false
	s.job = s.nextJob()
	s.Job = s.job
}

// nextJob puts first what a caller may be waiting for.
func (s *step) nextJob() Job {
	switch {
	case s.stop.recorded && !s.phase.taskless():
		return OpenGate{Abandon: s.stop.abandoned}
	case s.phase == Stopping:
		s.Interrupt = s.wake.pending
		return Terminate{}
	case s.phase == Stopped && s.wake.pending && s.reached(s.stop.retry.notBefore):
		s.become(Starting, s.story.reason)
		return Start{}
	case s.stop.closing:
		s.Exit = true
		return nil
	case s.phase == Warm && s.wake.pending:
		return PageIn{Preload: s.wake.preload}
	case s.phase == Hibernating:
		return PageOut{}
	case s.chores.inspect && s.reached(s.chores.inspectAt):
		s.chores.inspect = false
		return Inspect{}
	case s.chores.checkGate && s.phase == Stopped:
		s.chores.checkGate = false
		return CheckGate{}
	}
	s.settleOrder()
	if !s.order.evicting && s.wanted(s.now) {
		s.eviction.attempt = attempt{}
		s.reached(s.demand.holdUntil)
		if s.phase == Hibernated || s.phase == Stopped && !s.wake.pending {
			return AwaitTurn{}
		}
	} else if next := s.nextEvictionJob(); next != nil {
		return next
	}
	if (s.phase == Warm || s.phase == Hibernated) && s.reached(s.chores.tendAt) {
		s.chores.tendAt = s.now.Add(forever)
		return Tend{Asleep: s.phase == Hibernated, Untouched: s.rules.NoSleep != "" || s.config.DryRun}
	}
	return nil
}

// reached tells whether a time has come, and otherwise sees to it that the worker is back by then.
func (s *step) reached(at time.Time) bool {
	if wait := at.Sub(s.now); wait > 0 {
		s.Idle = min(s.Idle, wait)
		return false
	}
	return true
}

// backoff holds back a step that has failed, for longer each time.
type backoff struct {
	pause     time.Duration
	notBefore time.Time
}

const firstBackoff, longestBackoff = time.Second, 30 * time.Second

func (b *backoff) fail(now time.Time) {
	b.pause = min(max(2*b.pause, firstBackoff), longestBackoff)
	b.notBefore = now.Add(b.pause)
}
