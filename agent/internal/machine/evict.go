package machine

import (
	"cmp"
	"errors"
	"fmt"
	"time"
)

// busyCPU is the share of a core that counts as real work.
const busyCPU = 0.05

// sparedFor is how long a group that could not be evicted is passed over for others.
const sparedFor = 2 * time.Second

// eviction is the way from warm to asleep, for one task.
type eviction struct {
	attempt attempt
	// resting is set once nothing more can be done before the next decision.
	resting     bool
	retry       backoff
	asleepSince time.Time
	// unstoppable is what a stop has run into. Only an order tries again.
	unstoppable string
	// refusedAt is when an attempt last failed.
	refusedAt time.Time
}

// attempt is one look at whether the group may go a step deeper.
type attempt struct {
	stage stage
	since time.Time
	// first is the sample that began the quiet period, and calls the count at that time.
	first Sampled
	calls uint64
	// spoiled is set by any wake since then.
	spoiled bool
	// talking is set when there was traffic, but no work.
	talking bool
}

type stage int

const (
	notBegun stage = iota
	watching
	foundQuiet
	mayStop
)

// Intent is who wants a stop, and so how much it may cost.
type Intent int

// The intents.
const (
	// Unasked allows only a stop that no caller can notice.
	Unasked Intent = iota
	ByLabel
	ByOrder
)

func (m Machine) intent() Intent {
	switch {
	case m.order.evicting && m.order.Stop:
		return ByOrder
	case m.rules.Stop:
		return ByLabel
	}
	return Unasked
}

func (m Machine) noStop(intent Intent) string {
	switch why := cmp.Or(m.rules.NoSleep, m.rules.NoStop); {
	case why != "":
		return why
	case m.paused:
		return "it is paused"
	case intent == Unasked && m.config.StopAfter == 0:
		return "nobody has asked for that, with the label spes.evict=stop or the setting stop_after_slots"
	case intent == ByOrder:
		return ""
	}
	return m.eviction.unstoppable
}

// stopIsDue tells whether hibernation is not deep enough.
func (s *step) stopIsDue() bool {
	return s.intent() != Unasked || s.phase == Hibernated && s.demand.wish.Distant && s.now.Sub(s.eviction.asleepSince) > s.config.StopAfter
}

func (s *step) nextEvictionJob() Job {
	deeper := s.phase == Warm || s.phase == Hibernated && s.stopIsDue() && s.noStop(s.intent()) == ""
	switch attempt := s.eviction.attempt; {
	case s.order.done && s.phase == Hibernated:
		return PageOut{}
	case !deeper || s.chores.inspect || !s.order.evicting && (s.eviction.resting || !s.reached(s.eviction.retry.notBefore)):
	case s.rules.NoSleep != "":
		s.refuse(Unfit(s.rules.NoSleep))
	case attempt.stage == foundQuiet:
		return Survey{Intent: s.intent()}
	case attempt.stage == mayStop:
		return ShutGate{Intent: s.intent()}
	case attempt.stage == notBegun || s.reached(attempt.since.Add(s.quiet())):
		return Sample{}
	}
	return nil
}

// Sampled ends Sample.
type Sampled struct {
	// Work leaves out of Traffic what may be a heartbeat. That delays only a stop.
	Traffic, Work uint64
	// CPU is its cgroup's. OwnCPU is coarser, and leaves out the execs that have ended, such as health checks.
	CPU, OwnCPU time.Duration
	// Working is set while a thread runs, or waits for a processor or a disk. On an overloaded node it may get little time.
	Working bool
}

func (e Sampled) apply(s *step) {
	s.job = nil
	watch := &s.eviction.attempt
	if watch.stage != watching {
		*watch = attempt{stage: watching, since: s.now, first: e, calls: s.ledger.calls()}
		return
	}
	used := min(e.CPU-watch.first.CPU, e.OwnCPU-watch.first.OwnCPU)
	switch share := float64(used) / float64(s.now.Sub(watch.since)); {
	case e.Work != watch.first.Work:
		s.refuse(errTalking)
	case share > busyCPU:
		s.refuse(Busy(fmt.Sprintf("it is using %.0f%% of a core", 100*share)))
	case e.Working && watch.first.Working:
		s.refuse(Busy(fmt.Sprintf("it is waiting for a processor or a disk, and gets %.0f%% of a core", 100*share)))
	default:
		// Someone may have paused or replaced the task, or changed its labels.
		watch.stage, watch.talking = foundQuiet, e.Traffic != watch.first.Traffic
		s.inspectNow()
	}
}

// Surveyed ends Survey.
type Surveyed struct {
	// NoSleep and NoStop are what stands in the way of any eviction, and of a stop.
	NoSleep, NoStop error
	// NoSwap is set when paging out would free little.
	NoSwap bool
}

func (e Surveyed) apply(s *step) {
	s.job = nil
	intent, noStop := s.intent(), e.NoStop
	if why := s.noStop(intent); why != "" {
		noStop = Unfit(why)
	} else if noStop == nil && s.eviction.attempt.talking {
		noStop = errTalking
	}
	// Without swap, only a stop gives memory back.
	stopOnly := intent == ByOrder && s.rules.NoStop == "" || s.order.evicting && s.order.ForMemory && e.NoSwap
	switch {
	case s.disturbed():
		s.refuse(errCalled)
	case e.NoSleep != nil:
		s.refuse(e.NoSleep)
	case s.config.DryRun:
		s.refuse(Unfit("this is a dry run; it would be asleep now"))
	case noStop == nil && (s.stopIsDue() || e.NoSwap):
		s.eviction.attempt.stage = mayStop
	case stopOnly:
		s.refuse(noStop)
	case s.phase == Hibernated:
		s.eviction.attempt, s.eviction.resting = attempt{}, true
	default:
		if s.fallAsleep(Hibernating); intent != Unasked {
			s.story.reason += "; it is hibernated and not stopped, because " + Why(noStop)
		}
	}
}

var (
	errCalled  = Busy("a call has just come, or is expected")
	errTalking = Busy("it is sending or receiving")
)

// disturbed tells whether the attempt has lost its grounds.
func (s *step) disturbed() bool {
	attempt := s.eviction.attempt
	return attempt.stage == notBegun || attempt.spoiled || s.ledger.calls() != attempt.calls || !s.order.evicting && s.wanted(s.now)
}

func (s *step) fallAsleep(phase Phase) {
	reason := "it was idle, and no call was due"
	if s.order.evicting {
		reason = s.order.Reason
		s.overruleDemand()
	}
	s.ledger.fallAsleep()
	s.become(phase, reason)
	s.eviction = eviction{asleepSince: s.now, unstoppable: s.eviction.unstoppable}
}

// PagedOut ends PageOut.
type PagedOut struct{}

func (PagedOut) apply(s *step) {
	s.job = nil
	if !s.phase.pagedOut() {
		s.refuse(Busy("it was woken by " + s.story.wokenBy))
		return
	}
	s.become(Hibernated, s.story.reason)
	// What stood in the way of a stop is looked at again at the next decision.
	s.eviction.attempt, s.eviction.resting = attempt{}, true
	if s.order.done {
		s.answer(nil)
	}
}

// refuse ends the attempt, and decides when the next begins.
func (s *step) refuse(err error) {
	s.eviction.attempt, s.eviction.refusedAt = attempt{}, s.now
	switch {
	case s.order.evicting:
		s.failLook(err)
		return
	case errors.Is(err, ErrBusy):
	case errors.Is(err, ErrUnfit):
		s.eviction.resting = true
	default:
		s.Trouble = fmt.Errorf("eviction failed: %w", err)
		s.eviction.retry.fail(s.now)
	}
	if s.phase == Warm && !s.wanted(s.now) {
		s.story.reason = "not evicted, because " + Why(err)
	}
}
