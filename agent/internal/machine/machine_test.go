package machine

import (
	"errors"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// wander takes a world through random events, with jobs that fail now and then.
func wander(t *rapid.T) *world {
	flip := func(name string) bool { return rapid.Bool().Draw(t, name) }
	rarely := func(name string) bool { return rapid.IntRange(0, 7).Draw(t, name) == 7 }
	w := newWorld(t, Config{Quiet: time.Second, StopAfter: rapid.SampledFrom([]time.Duration{0, time.Second}).Draw(t, "stop after"), DryRun: rarely("dry")})
	w.rules.Stop = flip("stop label")
	if !w.machine.config.DryRun && rarely("inherited") {
		w.sight, w.gateShut = SawStop, true
	}
	w.begin()
	w.finish()
	w.fails = func() bool { return rarely("fails") }
	work := func() {
		for range rapid.IntRange(1, 16).Draw(t, "steps") {
			if w.job != nil {
				w.finish()
			} else if idle := w.begin(); w.job == nil {
				w.now = w.now.Add(min(idle, 2*time.Second))
			}
		}
	}
	events := []func(){
		func() { w.call(flip("knocks")) },
		func() { w.inside = 0 },
		func() {
			w.send(Take{})
			w.send(Wished{Wish{Load: rarely("load"), Predicted: rarely("predicted"), Distant: flip("distant")}})
		},
		func() { w.send(Preloaded{Why: "a preload", Until: w.now.Add(time.Second)}) },
		func() { w.give(Evict{Reason: "an order", Stop: flip("stop"), ForMemory: rarely("for memory")}) },
		func() { w.give(AwaitWarm{}) },
		func() {
			w.send(rapid.SampledFrom([]Event{GateCheckDue{}, ProbeLost{}, Noticed{}, Alarmed{}}).Draw(t, "chore"))
		},
		func() {
			w.rules = Rules{Stop: flip("stop label")}
			if rarely("pinned") {
				w.rules.Keep, w.rules.NoSleep = true, "it is pinned"
			} else if rarely("platform") {
				w.rules.NoStop = "its platform"
			}
			w.send(Noticed{})
		},
		func() {
			if w.gateShut {
				return
			}
			before := w.sight
			w.sight = rapid.SampledFrom([]Sight{SawRunning, SawRunning, SawPaused, SawNoTask, SawNothing}).Draw(t, "others")
			started := w.sight == SawRunning && before != SawPaused
			if w.newTask = w.newTask || started; started {
				w.starts++
			}
			w.send(Noticed{Started: started})
		},
	}
	for range rapid.IntRange(0, 60).Draw(t, "events") {
		rapid.SampledFrom(events).Draw(t, "event")()
		if flip("work") {
			work()
		}
	}
	w.fails = func() bool { return false }
	return w
}

func TestInvariantsHoldAndEveryCallerIsServed(t *testing.T) {
	var pageOuts, terminations int
	rapid.Check(t, func(t *rapid.T) {
		w := wander(t)
		w.pass(time.Minute)
		w.check(w.held == 0 && w.order == nil, "no caller and no order is left waiting")
		w.send(Take{})
		w.check(w.tally.Calls == w.requests+w.starts, "every call is counted once")
		w.check(w.tally.ColdStarts+w.tally.PreloadsUsed <= w.tally.Calls, "a call has one outcome")
		w.check(w.tally.PreloadsUsed+w.tally.PreloadsWasted <= w.tally.Preloads, "a preload has one outcome")
		pageOuts, terminations = pageOuts+w.pageOuts, terminations+w.terminations
	})
	if pageOuts < 100 || terminations < 100 {
		t.Errorf("the walks met only %d page-outs and %d stops", pageOuts, terminations)
	}
}

func TestEveryStateOfTheAgentsMakingLeadsBackToWarm(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := wander(t)
		w.pass(time.Minute)
		w.send(Wished{Wish{Load: true, Predicted: true}})
		w.pass(time.Minute)
		others := w.sight == SawNothing || w.sight == SawNoTask || w.sight == SawPaused
		w.check(others || w.view().Phase == Warm && w.sight == SawRunning && !w.gateShut, "a wish brings it back")
	})
}

func TestTheAgentsEndLeavesNothingStopped(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		w := wander(t)
		w.send(Closing{})
		w.pass(0)
		w.check(w.exited && !w.gateShut && w.sight != SawStop && w.order == nil, "it ends at once, with no stop left")
	})
}

func TestAnIdleGroupGoesAsDeepAsItMay(t *testing.T) {
	for name, c := range map[string]struct {
		config Config
		rules  Rules
		want   Phase
	}{
		"by default":             {want: Hibernated},
		"with stop_after_slots":  {config: Config{StopAfter: time.Minute}, want: Stopped},
		"before its time":        {config: Config{StopAfter: time.Hour}, want: Hibernated},
		"by label":               {rules: Rules{Stop: true}, want: Stopped},
		"where a stop is unsafe": {rules: Rules{Stop: true, NoStop: "its platform"}, want: Hibernated},
		"pinned":                 {rules: Rules{Keep: true, NoSleep: "it is pinned"}, want: Warm},
		"in a dry run":           {config: Config{DryRun: true}, want: Warm},
	} {
		c.config.Quiet = time.Second
		w := newWorld(t, c.config)
		w.rules = c.rules
		for range 3 {
			w.send(Wished{Wish{Distant: true}})
			w.pass(time.Minute)
		}
		if view := w.view(); view.Phase != c.want || !strings.Contains(view.Reason, c.rules.NoStop) {
			t.Errorf("%s: got %+v, want %s", name, view, c.want)
		}
	}
}

// until works until a job of the wanted kind is under way.
func until[Wanted Job](w *world) {
	for steps := 0; ; steps++ {
		w.check(steps < 50, "the job comes")
		idle := w.begin()
		if _, begun := w.job.(Wanted); begun {
			return
		}
		if w.job == nil {
			w.now = w.now.Add(idle)
		}
		w.finish()
	}
}

func TestPreloadOvertakesAQueuedPageOut(t *testing.T) {
	for _, byOrder := range []bool{false, true} {
		w := newWorld(t, Config{Quiet: time.Second})
		if w.send(Wished{}); byOrder {
			w.give(Evict{})
		}
		until[PageOut](w)
		if woken := w.send(Wished{Wish{Load: true}}).Interrupt && w.view().Phase == Warm && w.send(Take{}).Tally.Preloads == 1; woken == byOrder {
			t.Errorf("evicted by order: %t; woken: %t", byOrder, woken)
		}
	}
}

func TestAPauseEndsAHoldAndYieldsToAPrediction(t *testing.T) {
	w := newWorld(t, Config{Quiet: time.Second})
	w.send(Wished{})
	w.send(Preloaded{Until: w.now.Add(time.Hour)})
	w.pass(time.Minute)
	w.check(w.pageOuts == 0, "what is held stays warm")
	w.sight = SawPaused
	w.send(Noticed{})
	w.pass(time.Minute)
	w.check(w.pageOuts == 1, "what is paused is paged out")
	w.send(Wished{Wish{Load: true}})
	w.pass(time.Minute)
	w.check(w.view().Phase == Hibernated, "a keep-alive does not bring it back")
	w.send(Wished{Wish{Load: true, Predicted: true}})
	w.pass(time.Minute)
	w.check(w.view().Phase == Warm && w.view().Paused, "a predicted call does")
}

func TestCallerAtAnyStepOfAStopEndsIt(t *testing.T) {
	for name, reach := range map[string]func(*world){"survey": until[Survey], "gate": until[ShutGate]} {
		w := newWorld(t, Config{Quiet: time.Second})
		w.give(Evict{Stop: true})
		reach(w)
		w.call(false)
		w.pass(time.Minute)
		if w.terminations > 0 || len(w.answers) != 1 || !errors.Is(w.answers[0], ErrBusy) {
			t.Errorf("at the %s: %d stops, answers %v", name, w.terminations, w.answers)
		}
	}
}

func TestBurstIsOneColdStartEvenWithItsKnockLost(t *testing.T) {
	w := newWorld(t, Config{Quiet: time.Second})
	w.give(Evict{})
	w.pass(time.Minute)
	for range 3 {
		w.call(false)
	}
	if w.send(Take{}); w.tally != (Tally{Calls: 3, ColdStarts: 1}) || w.view().Phase != Warm {
		t.Errorf("got %+v, %s", w.tally, w.view().Phase)
	}
}

func TestHeartbeatsDelayAStopAndNoHibernation(t *testing.T) {
	w := newWorld(t, Config{Quiet: time.Second})
	w.rules.Stop = true
	w.send(Wished{})
	until[Sample](w)
	w.finish()
	w.traffic++
	if w.pass(time.Minute); w.view().Phase != Hibernated {
		t.Errorf("got %+v", w.view())
	}
}

func TestCallerWhoComesJustBeforeTheSignalHurriesIt(t *testing.T) {
	w := newWorld(t, Config{})
	w.give(Evict{Stop: true})
	until[ShutGate](w)
	w.finish()
	w.call(true)
	if actions := w.send(Ready{}); actions.Job != (Terminate{}) || !actions.Interrupt {
		t.Errorf("got %+v", actions)
	}
}
