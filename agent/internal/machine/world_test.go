package machine

import (
	"errors"
	"flag"
	"time"

	"pgregory.net/rapid"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "2000")) }

// world is a model of one container and its callers. It does the machine's jobs, and checks the
// invariants at every step.
type world struct {
	rapid.TB
	machine Machine
	now     time.Time
	rules   Rules
	// fails decides whether the job that is ending does.
	fails func() bool

	sight   Sight
	newTask bool
	armed   bool
	// gateShut holds callers back; held counts them, and inside those who are being served.
	gateShut                  bool
	held, inside              int
	requests, starts, traffic uint64

	job     Job
	exited  bool
	order   Event
	answers []error
	tally   Tally
	// How often it went to each depth.
	pageOuts, terminations int
}

func newWorld(t rapid.TB, config Config) *world {
	return &world{TB: t, machine: New(config), now: time.Unix(1e9, 0), sight: SawRunning, newTask: true, fails: func() bool { return false }}
}

func (w *world) view() View { return w.machine.View(Moment{w.now, w.requests}) }

func (w *world) check(holds bool, invariant string) {
	if w.Helper(); !holds {
		w.Fatalf("broken: %s\n%+v", invariant, w.machine)
	}
}

func (w *world) send(event Event) Actions {
	var actions Actions
	w.machine, actions = w.machine.Step(event, Moment{w.now, w.requests})
	w.check(!errors.Is(actions.Trouble, errIllegal), "every transition is in the table")
	w.armed = actions.Arm || w.armed && !actions.Disarm
	w.check(w.armed == w.machine.phase.pagedOut(), "the probe is armed while it is paged out, and only then")
	if actions.Answered {
		w.check(w.order != nil, "an order is answered once")
		w.order, w.answers = nil, append(w.answers, actions.Answer)
	}
	w.tally.Calls += actions.Tally.Calls
	w.tally.ColdStarts += actions.Tally.ColdStarts
	w.tally.Preloads += actions.Tally.Preloads
	w.tally.PreloadsUsed += actions.Tally.PreloadsUsed
	w.tally.PreloadsWasted += actions.Tally.PreloadsWasted
	return actions
}

func (w *world) give(order Event) {
	if w.order == nil && !w.machine.stop.closing {
		w.order = order
		w.send(order)
	}
}

// call makes a request. Its knock may be lost, unless a gate holds it.
func (w *world) call(knocks bool) {
	switch {
	case w.gateShut:
		w.held++
	case w.sight == SawRunning || w.sight == SawPaused:
		w.inside++
		w.requests++
		w.traffic++
	default:
		return
	}
	if w.gateShut || w.armed && knocks {
		w.send(Knocked{At: w.now, Why: "a request", Request: true})
	}
}

// begin takes the next job, and returns how long there is none.
func (w *world) begin() time.Duration {
	actions := w.send(Ready{})
	w.job, w.exited = actions.Job, actions.Exit
	m := w.machine
	_, ending := w.job.(Terminate)
	w.check(!actions.Interrupt || ending, "no job but a task's end is cut short as it is given")
	switch job := w.job.(type) {
	case Tend:
		w.check(job.Untouched == (m.config.DryRun || m.rules.NoSleep != ""), "no page moves in a dry run, or of what may not sleep")
	case PageOut, ShutGate:
		w.check(!m.config.DryRun, "a dry run touches nothing")
		w.check(m.rules.NoSleep == "", "what may not sleep is left alone")
	case Terminate:
		w.check(w.gateShut, "no task ends before its gate is shut")
		w.check(w.inside == 0, "no task ends with a caller inside")
		w.check(m.rules.NoStop == "" && !m.paused, "only what can bear a stop is stopped")
	case Start:
		w.check(w.sight == SawStop, "only what the agent stopped is started")
	case nil:
		w.check(actions.Exit || actions.Idle > 0, "an idle worker waits")
		w.check(!w.gateShut || m.phase == Stopped, "no gate is left before a task")
	}
	if _, shutting := w.job.(ShutGate); shutting {
		ordered, _ := w.order.(Evict)
		w.check(ordered.Stop || m.rules.Stop || m.config.StopAfter > 0, "nothing is stopped unasked")
	}
	return actions.Idle
}

var errJob = errors.New("the job failed")

func (w *world) failure() error {
	if w.fails() {
		return errJob
	}
	return nil
}

// finish ends the job under way.
func (w *world) finish() {
	job := w.job
	w.job = nil
	switch job.(type) {
	case Inspect:
		if w.fails() {
			w.send(Inspected{Failed: true, Retry: true})
			return
		}
		w.send(Inspected{Sight: w.sight, Rules: w.rules, NewTask: w.newTask})
		w.newTask = false
	case Sample:
		w.send(Sampled{Traffic: w.traffic, Work: w.requests})
	case Survey:
		w.send(Surveyed{NoSleep: w.failure(), NoStop: w.busy(), NoSwap: w.fails()})
	case PageOut:
		w.pageOuts++
		w.send(PagedOut{})
	case PageIn:
		w.send(PagedIn{})
	case Tend:
		w.send(Tended{Again: time.Minute})
	case AwaitTurn:
		w.send(TurnCame{})
	case ShutGate:
		w.gateShut = true
		w.send(GateShut{Err: w.failure(), Traffic: w.traffic})
	case Terminate:
		w.terminations++
		w.sight = SawStop
		w.send(Terminated{Err: w.failure()})
	case CheckGate:
		w.send(GateChecked{Lost: w.fails()})
	case Start:
		err := w.failure()
		if err == nil {
			w.sight = SawRunning
		}
		w.send(Started{Err: err})
	case OpenGate:
		if w.gateShut = false; w.sight == SawStop {
			w.sight = SawNoTask
		}
		for ; w.held > 0; w.held-- {
			w.call(true)
		}
		w.send(GateOpened{})
	}
}

func (w *world) busy() error {
	if w.inside > 0 {
		return Busy("a request is unanswered")
	}
	return nil
}

// pass lets time go by with nothing else happening.
func (w *world) pass(period time.Duration) {
	for end, jobs := w.now.Add(period), 0; !w.exited; jobs++ {
		w.check(jobs < 50, "the worker does not spin")
		if w.job != nil {
			w.finish()
		} else if idle := w.begin(); w.job == nil {
			if w.now, jobs = w.now.Add(idle), 0; w.now.After(end) {
				w.now = end
				return
			}
		}
	}
}
