package machine

import "time"

// wake is pending from its cause until the group's memory is back, or its task is ready.
type wake struct {
	pending bool
	at      time.Time
	// preload is a wake ahead of a call, and byCaller one that somebody waits for.
	preload, byCaller bool
}

// Knocked is the first sign that a sleeper is needed, from its probe or its gate.
type Knocked struct {
	At  time.Time
	Why string
	// Request is unset for traffic that is no call.
	Request bool
}

func (e Knocked) apply(s *step) {
	// Callers who come while it is still starting share one cold start.
	if e.Request && (s.phase.pagedOut() || s.phase.taskless() && s.ledger.calls() == s.ledger.callsAsleep) {
		s.ledger.outcome = outcomeCold
	}
	s.Called = e.Request && s.phase.taskless()
	s.rouse(e.Why, wake{at: e.At, byCaller: true})
}

// rouse spoils any eviction that is under way, and wakes a sleeper.
func (s *step) rouse(why string, cause wake) {
	s.eviction.attempt.spoiled = true
	switch {
	case s.phase.pagedOut():
		s.become(Warm, "woken by "+why)
	case s.phase.taskless() && !s.wake.pending:
		s.story.reason = "woken by " + why
	default:
		return
	}
	cause.pending = true
	s.wake, s.story.wokenBy, s.Interrupt = cause, why, true
	if cause.preload {
		s.ledger.outcome = outcomePreloaded
		s.ledger.tally.Preloads++
	}
}

// PagedIn ends PageIn.
type PagedIn struct{}

func (PagedIn) apply(s *step) {
	s.job = nil
	// runc resumes a task without telling containerd's clients.
	if s.paused {
		s.inspectNow()
	}
	s.endWake()
}

// Waited tells the longest that a caller waited for an answer, in the wake from hibernation that has just ended.
type Waited struct{ Longest time.Duration }

func (e Waited) apply(s *step) { s.measureWake(Hibernated, e.Longest, true) }

// measureWake folds the wake that has just ended into a moving average.
func (s *step) measureWake(from Phase, took time.Duration, byCaller bool) {
	if s.story.wakeTime == 0 {
		s.story.wakeTime = took
	}
	s.story.wakeTime += (took - s.story.wakeTime) / 4
	if byCaller {
		s.Woke, s.WokeIn = from, took
	}
}

func (s *step) endWake() {
	s.wake, s.chores.tendAt = wake{}, time.Time{}
	s.eviction.attempt, s.eviction.resting = attempt{}, false
}
