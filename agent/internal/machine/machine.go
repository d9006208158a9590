// Package machine decides when one group of containers sleeps and wakes. It has no I/O and no
// clock: Step takes an event and the time, and returns the next state and what to do.
package machine

import (
	"fmt"
	"slices"
	"time"
)

// Phase is where a group stands.
type Phase string

// The phases. Absent and Exited are someone else's doing.
const (
	Absent      Phase = "absent"
	Exited      Phase = "exited"
	Warm        Phase = "warm"
	Hibernating Phase = "hibernating"
	Hibernated  Phase = "hibernated"
	Stopping    Phase = "stopping"
	Stopped     Phase = "stopped"
	Starting    Phase = "starting"
)

// transitions lists every legal move. A move to Stopped from a phase other than Stopping or
// Starting takes over an earlier agent's stop.
var transitions = map[Phase][]Phase{
	Absent:      {Exited, Warm, Stopped},
	Exited:      {Absent, Warm, Stopped},
	Warm:        {Hibernating, Stopping, Absent, Exited, Stopped},
	Hibernating: {Hibernated, Warm},
	Hibernated:  {Warm, Stopping, Absent, Exited, Stopped},
	Stopping:    {Stopped},
	Stopped:     {Starting},
	Starting:    {Warm, Stopped, Exited},
}

func (p Phase) pagedOut() bool { return p == Hibernating || p == Hibernated }
func (p Phase) taskless() bool { return p == Stopping || p == Stopped || p == Starting }

// Config is the same for every group of a node.
type Config struct {
	// Quiet is how long a group must show no sign of use before it is evicted.
	Quiet time.Duration
	// StopAfter is how long a group hibernates before it may be stopped unasked. Zero is for ever.
	StopAfter time.Duration
	DryRun    bool
}

// Rules is what a group's labels and platform allow.
type Rules struct {
	// Keep asks that it be warm at all times, and Stop that it be stopped and not hibernated.
	Keep, Stop bool
	// NoSleep says why it may not be evicted, and NoStop why its platform cannot bear a stop.
	NoSleep, NoStop string
}

// Machine is the whole state of one group. It is a value: copies share nothing.
type Machine struct {
	config Config
	rules  Rules
	phase  Phase
	// paused is someone else's doing. The group is paged like any other, and never stopped.
	paused bool
	// job is the one under way.
	job Job

	demand   demand
	ledger   ledger
	wake     wake
	eviction eviction
	order    order
	stop     stop
	chores   chores
	story    story
}

// story is what the operator is told.
type story struct {
	reason, wokenBy string
	wakeTime        time.Duration
}

// New returns the machine of a group that has yet to be inspected.
func New(config Config) Machine {
	// It stays as it is until the first decision.
	return Machine{config: config, phase: Absent, chores: chores{inspect: true}, demand: demand{wish: Wish{Load: true}}}
}

// Moment is what the world shows as an event arrives.
type Moment struct {
	Time time.Time
	// Requests counts all that the group's probes have ever seen.
	Requests uint64
}

// Event is an observation, a wish, or the end of a job.
type Event interface{ apply(*step) }

// Actions is what the caller of Step must do. Only Job may block.
type Actions struct {
	// Ready is answered with one of these three: a job, whose result is the next event from the
	// same caller; a time before which there is none; or the end of the machine's work.
	Job  Job
	Idle time.Duration
	Exit bool

	// Interrupt cuts short the job under way, or the one just given, as far as is safe.
	Interrupt bool
	// Arm asks for a Knocked at the next request, and Disarm withdraws that.
	Arm, Disarm bool
	// Answered ends the order that was given, with Answer as its result.
	Answered bool
	Answer   error
	// Woke is the depth of a sleep that a caller has ended, and WokeIn how long that took.
	Woke   Phase
	WokeIn time.Duration
	// Called reports a call that no probe will.
	Called bool
	// Tally answers Take.
	Tally Tally
	// Trouble is for the log.
	Trouble error
}

// step is one run of Step.
type step struct {
	Machine
	Actions
	now time.Time
}

// Step is the only way in which a machine changes.
func (m Machine) Step(event Event, at Moment) (Machine, Actions) {
	s := step{Machine: m, now: at.Time}
	s.ledger.requests = at.Requests
	// A knock only hurries: the count is what shows a call.
	if _, knocked := event.(Knocked); !knocked && s.phase.pagedOut() && at.Requests != s.ledger.requestsAsleep {
		Knocked{At: at.Time, Why: "a request", Request: true}.apply(&s)
	}
	event.apply(&s)
	return s.Machine, s.Actions
}

// become is the only writer of the phase.
func (s *step) become(next Phase, reason string) {
	if next != s.phase && !slices.Contains(transitions[s.phase], next) {
		s.Trouble = fmt.Errorf("%w: from %s to %s", errIllegal, s.phase, next)
		return
	}
	if s.phase.pagedOut() != next.pagedOut() {
		s.Arm, s.Disarm = next.pagedOut(), !next.pagedOut()
	}
	s.phase, s.story.reason = next, reason
	s.chores.tendAt = time.Time{}
}

// View is a machine as others may see it.
type View struct {
	Phase  Phase
	Paused bool
	// Held is set until a preload has run its time.
	Wanted, Held bool
	// Refused is set for a while after an eviction has failed, and Waking until its memory is back.
	Refused, Waking bool
	// Pressed is the planner's last word.
	Pressed bool
	// Settled is set while nothing is under way or waiting to be taken.
	Settled bool
	Wish    Wish
	Intent  Intent
	// NoSleep and NoStop say what is known to stand in the way, without a look at its sockets.
	NoSleep, NoStop string
	Reason, WokenBy string
	WakeTime        time.Duration
	// Calls is a total.
	Calls uint64
}

// View describes the machine.
func (m Machine) View(at Moment) View {
	m.ledger.requests = at.Requests
	return View{
		Phase: m.phase, Paused: m.paused, Wanted: m.wanted(at.Time), Held: m.demand.held(at.Time), Wish: m.demand.wish, Intent: m.intent(),
		Refused: !m.config.DryRun && at.Time.Sub(m.eviction.refusedAt) < sparedFor, Waking: m.wake.pending, Pressed: m.demand.pressed,
		Settled: m.job == nil && !m.chores.inspect && !m.stop.recorded && m.ledger.calls() == m.ledger.taken,
		NoSleep: m.rules.NoSleep, NoStop: m.noStop(ByLabel),
		Reason: m.story.reason, WokenBy: m.story.wokenBy, WakeTime: m.story.wakeTime, Calls: m.ledger.calls(),
	}
}
