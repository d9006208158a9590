package sizing

import (
	"flag"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

type situation struct {
	node  Node
	pod   Pod
	use   Use
	ratio float64
}

func (s situation) advise() Advice { return Advise(s.node, s.pod, s.use, s.ratio) }

func ordinary() situation {
	return situation{
		Node{RAM: 8 << 30, Allocatable: 7 << 30, Swap: 64 << 30, UsableSwap: 54 << 30, Sleepers: 1 << 30},
		Pod{Container: "fn", Share: 1, LeastRequest: 256 << 20, MostRequest: 256 << 20},
		Use{Warm: 200 << 20, Awake: 100 << 20, Asleep: 20 << 20, Demand: Demand{Slots: FewestSlots, Together: 5, Functions: 10, AwakeShare: 0.5}},
		DefaultRatio,
	}
}

func TestTheFigureAndItsReason(t *testing.T) {
	for _, c := range []struct {
		change    func(*situation)
		mebibytes int64
		says      string
	}{
		{func(*situation) {}, 75, "5 of 10 functions"},
		{func(s *situation) { s.use.AwakeShare = 0.1 }, 50, "over 4 times the request"},
		{func(s *situation) { s.use.AwakeShare, s.ratio = 0.1, 10 }, 35, "10% of those times"},
		{func(s *situation) { s.node.UsableSwap = 7 << 30 }, 100, "a node full of such sleepers"},
		{func(s *situation) { s.pod.LimitedSwap, s.node.Swap = true, 16<<30 }, 90, "LimitedSwap"},
		{func(s *situation) { s.pod.Share = 0.6 }, 45, "the others keep their requests"},
		{func(s *situation) { s.pod.LimitedSwap, s.node.Swap = true, 4<<30 }, 0, "LimitedSwap could not hold the sleeper"},
		{func(s *situation) { s.node.Sleepers = 60 << 30 }, 0, "swap could not hold its sleepers"},
		{func(s *situation) { s.node.Swap, s.node.UsableSwap, s.node.Sleepers = 0, 0, 0 }, 0, "swap could not hold"},
		{func(s *situation) { s.use.Slots-- }, 0, "1,439 of the 1,440 slots"},
		{func(s *situation) { s.use.Asleep = 0 }, 0, "too little history"},
		{func(s *situation) { s.use.NoSleep = "it is pinned" }, 0, "it is pinned"},
		{func(s *situation) { s.pod.Fixed = "it is Guaranteed" }, 0, "Guaranteed"},
		{func(s *situation) { s.pod.MostRequest = 80 << 20 }, 0, "it needs 75.0 MiB"},
	} {
		s := ordinary()
		c.change(&s)
		if got := s.advise(); got.Request != c.mebibytes<<20 || (got.Refusal != "") != (c.mebibytes == 0) || !strings.Contains(got.Reason+got.Refusal, c.says) {
			t.Errorf("want %d MiB and %q; got %+v", c.mebibytes, c.says, got)
		}
	}
}

func TestAnAdvisedRequestIsLowerSafeAndFinal(t *testing.T) {
	advised := 0
	rapid.Check(t, func(t *rapid.T) {
		size := func(name string, most int64) int64 { return rapid.Int64Range(1, most).Draw(t, name) << 20 }
		s := ordinary()
		s.node.Swap = s.node.RAM * rapid.Int64Range(1, 32).Draw(t, "swap") / 4
		s.node.UsableSwap, s.pod.LimitedSwap = s.node.Swap*85/100, rapid.Bool().Draw(t, "limited")
		s.use.Warm = size("warm", 4000)
		s.use.Awake, s.use.Asleep = size("awake", s.use.Warm>>20), size("asleep", s.use.Warm>>20)
		s.use.AwakeShare, s.ratio = rapid.Float64Range(0, 1).Draw(t, "share"), rapid.Float64Range(1, 20).Draw(t, "ratio")
		s.pod.MostRequest = s.use.Warm * rapid.Int64Range(1, 8).Draw(t, "request") / 2
		got := s.advise()
		if got.Refusal != "" {
			return
		}
		advised++
		request, warm := float64(got.Request), float64(s.use.Warm)
		pods := float64(s.node.Allocatable) / request
		switch {
		case got.Request >= s.pod.MostRequest || got.Request < s.use.Asleep || request*s.ratio < warm-1:
			t.Fatalf("out of bounds: %+v", got)
		case pods*(warm-request) > float64(s.node.UsableSwap+1):
			t.Fatalf("a full node overflows its swap: %+v", got)
		case s.pod.LimitedSwap && request/float64(s.node.RAM)*float64(s.node.Swap) < warm-float64(s.use.Asleep)-1:
			t.Fatalf("its share of swap is too small: %+v", got)
		}
		if s.pod.MostRequest = got.Request; s.advise().Refusal == "" {
			t.Fatal("a patched pod is patched again")
		}
	})
	if advised == 0 {
		t.Error("every case was refused")
	}
}

func TestTheShareAwakeIsThatOfTheBusiestTimes(t *testing.T) {
	const functions, busy, rare = 10, 0, 9
	measure := func(called func(id history.ID, slot history.Slot) bool) *Peak {
		weights := map[history.ID]int64{}
		for id := range history.ID(functions) {
			weights[id] = 100
		}
		peak := NewPeak(weights)
		for slot := range history.Slot(2000) {
			// No pod has this id.
			frame := history.Frame{Slot: slot, Calls: []history.Call{{ID: functions, Count: 1}}}
			for id := range history.ID(functions) {
				if called(id, slot) {
					frame.Calls = append(frame.Calls, history.Call{ID: id, Count: 1})
				}
			}
			peak.Observe(frame)
		}
		return peak
	}
	together := measure(func(_ history.ID, slot history.Slot) bool { return slot%60 == 0 })
	if got, want := together.Of(rare, 500), (Demand{Slots: 1500, Together: 10, Functions: 10, AwakeShare: 1}); got != want {
		t.Errorf("timers that fire together: %+v", got)
	}
	inTurn := measure(func(id history.ID, slot history.Slot) bool {
		return id == busy || id != rare && slot%60 == 6*history.Slot(id)
	})
	if often, never := inTurn.Of(busy, 0), inTurn.Of(rare, 0); often.AwakeShare != 1 || never.AwakeShare != 0.2 || never.Together != 2 {
		t.Errorf("timers that take turns: %+v and %+v", often, never)
	}
}
