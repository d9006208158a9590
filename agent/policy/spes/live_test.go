package spes

import (
	"slices"
	"strings"
	"testing"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

func TestTimerIsWarmFromItsNinthCall(t *testing.T) {
	for odd := 1; odd < 16; odd++ {
		for _, by := range []int{-1, 0, 1} {
			r := newRig(t, Defaults(), when(func(at int) bool {
				return at == 12*odd+by || at%12 == 0 && at != 12*odd
			}))
			r.run(7*12 + 2).run(27*12 + 2)
			if r.cold[0] > 0 || r.waste[0] > 20*4 {
				t.Errorf("call %d off by %d: %d cold starts and %d wasted slots in 20 periods", odd, by, r.cold[0], r.waste[0])
			}
		}
	}
}

func TestTimerOutlastsManyOddCalls(t *testing.T) {
	for seed := range 300 {
		r := newRig(t, Defaults(), when(func(at int) bool {
			// No two odd calls are neighbours.
			call, by := (at+6)/12, 0
			if n := noise(seed, call); call%2 == seed%2 && call > 0 && n < 0.4 {
				by = 2*int(n*5) - 1
			}
			return at == 12*call+by
		}))
		if r.run(7*12 + 2).run(57*12 + 2); r.cold[0] > 0 || r.waste[0] > 50*6 {
			t.Errorf("seed %d: %d cold starts and %d wasted slots in 50 periods", seed, r.cold[0], r.waste[0])
		}
	}
}

func TestBusyFunctionBecomesAlwaysWarm(t *testing.T) {
	r := newRig(t, Defaults(), every(1),
		when(func(at int) bool { return at > 7 }),
		when(func(at int) bool { return at != 3 }))
	r.run(40)
	for id := range r.callers {
		r.wantCategory(history.ID(id), alwaysWarm)
	}
}

func TestYoungKeepAlive(t *testing.T) {
	r := newRig(t, Defaults(), when(func(at int) bool { return at == 100 }), when(func(at int) bool { return at == day+100 }))
	if r.run(day + 200); r.waste[0] != 10 || r.waste[1] != 1 {
		t.Errorf("stayed loaded for %v slots, want 10 while young and 1 after", r.waste)
	}
}

func TestGapIsNeitherIdleTimeNorAWait(t *testing.T) {
	alone := with(func(s *Settings) { s.OnlineCorrelation = false })
	r := newRig(t, alone, when(func(at int) bool { return at == 238 }), every(12), waiting(10, 11, 12)).run(241)
	r.at += 12*50 + 3
	if r.run(r.at + 48); r.waste[0] != 8 {
		t.Errorf("%d slots of the keep-alive were left after the gap, want 8", r.waste[0])
	}
	if r.cold[1]+r.cold[2] > 0 {
		t.Errorf("the timers had %v cold starts after the gap", r.cold[1:])
	}
	if text := strings.Join(r.Explain(1), " "); !strings.HasSuffix(text, ": "+strings.Repeat("12, ", 15)+"12 slots.") {
		t.Errorf("explained as %q", text)
	}
}

func TestPartialFrameEndsNoKeepAlive(t *testing.T) {
	r := newRig(t, Defaults(), when(func(at int) bool { return at == 0 })).run(1)
	for range 30 {
		r.decide()
		r.observe(history.Frame{Slot: r.slot(), Partial: true})
	}
	if r.run(60); r.waste[0] != 10 {
		t.Errorf("stayed loaded for %d watched slots, want 10", r.waste[0])
	}
}

func TestChangeIsFollowedWithinHours(t *testing.T) {
	const change = 6 * day
	for name, c := range map[string]struct {
		before, then caller
		cold, waste  int
	}{
		"another period":       {every(12), every(30), 0, 3 * day / 30},
		"a loose period":       {every(12), waiting(19, 20, 21), 0, 4 * day / 21},
		"random to timer":      {random(1, 40), every(30), 0, 3 * day / 30},
		"always warm to timer": {every(1), every(30), 0, 3 * day / 30},
		"timer to dense":       {every(60), waiting(1, 2, 3, 4, 5), 0, day},
		"timer to pulses":      {every(60), func(at int) uint32 { s := random(2, 30); return s(at) + s(at-3) + s(at-7) }, day / 30, day},
		"timer stops":          {every(3), silent, 0, 0},
		"always warm stops":    {every(1), silent, 0, 0},
	} {
		r := newRig(t, Defaults(), changing(c.before, change, c.then)).catchUp(change - 10)
		if r.run(change + 480).run(change + 480 + day); r.cold[0] > c.cold || r.waste[0] > c.waste+5 {
			t.Errorf("%s: %d cold starts and %d wasted slots in the next day: %q", name, r.cold[0], r.waste[0], r.Explain(0))
		}
	}
}

func TestEarlyFlukeIsUndone(t *testing.T) {
	r := newRig(t, Defaults(), changing(every(9), 50, random(1, 12)), changing(every(1), 15, random(2, 25)))
	r.run(15).wantCategory(1, alwaysWarm)
	r.run(50).wantCategory(0, regular)
	r.run(200)
	for id := range r.callers {
		if c := r.functions[id].category; c.deterministic() {
			t.Errorf("function %d is still %s", id, c)
		}
	}
}

func TestTrainingIsStaggered(t *testing.T) {
	r := newRig(t, Defaults(), slices.Repeat([]caller{every(60)}, 500)...).catchUp(3 * day).run(3*day + 1)
	r.Save()
	trained := map[string]bool{}
	for range day {
		records := r.run(r.at + 1).Save()
		if len(records) > 5 {
			t.Fatalf("%d functions were trained in one slot", len(records))
		}
		for _, record := range records {
			trained[record.Key] = true
		}
	}
	if len(trained) != len(r.callers) {
		t.Errorf("%d of %d functions were trained in a day", len(trained), len(r.callers))
	}
}

func TestAdoptedProfileServesUntilLocalEvidence(t *testing.T) {
	r := newRig(t, Defaults(), every(30), every(20))
	for _, bad := range []policy.Profile{
		{Category: "sleepy"}, {Category: "regular"}, {Category: "regular", Waits: []int{-4}},
		{Category: "pulsed", Waits: []int{4}}, {Category: "possible", Waits: make([]int, 1000)},
		{Category: "dense", Waits: []int{1, 1 << 20}},
	} {
		r.Adopt(0, bad)
		r.wantCategory(0, unknown)
	}
	offered := policy.Profile{Category: "regular", Waits: []int{29}, Evidence: 100}
	r.Adopt(0, offered)
	r.Adopt(1, offered)
	if got := r.run(100).Profile(0); r.cold[0] != 1 || got.Category != "regular" || got.Evidence != 0 {
		t.Errorf("%d cold starts with profile %+v", r.cold[0], got)
	}
	if got := r.run(110).Profile(1); !slices.Equal(got.Waits, []int{19}) || got.Evidence != 5 {
		t.Errorf("local evidence gave %+v", got)
	}
}

func TestExpectPreloads(t *testing.T) {
	r := newRig(t, Defaults(), when(func(at int) bool { return at == 15 }), silent).run(10)
	r.Expect(0, epoch+15)
	r.Expect(1, epoch+1000)
	r.Expect(1, epoch+3)
	r.Expect(7, epoch+15)
	if r.run(16); r.cold[0] != 0 || r.waste[0] != 1 {
		t.Errorf("%d cold starts and %d wasted slots", r.cold[0], r.waste[0])
	}
	if r.run(1100); r.waste[1] != 0 {
		t.Errorf("a slot out of reach wasted %d", r.waste[1])
	}
}
