package spes

import (
	"math"
	"slices"
	"testing"

	"github.com/spes/spes/state/history"
)

func TestChanceRanksTheLikelyFirst(t *testing.T) {
	r := newRig(t, Defaults(), every(60), random(1, 5), random(2, 100), silent).run(3 * day)
	r.decide()
	for id := range history.ID(3) {
		if a, b := r.Describe(id).Chance, r.Describe(id+1).Chance; a <= b || a > 1 {
			t.Errorf("function %d has chance %g, and the next %g", id, a, b)
		}
	}
}

func TestChanceOfAFrequentFunctionOutlastsAPause(t *testing.T) {
	calledAt := func(slots ...int) caller { return when(func(at int) bool { return slices.Contains(slots, at) }) }
	r := newRig(t, Defaults(), calledAt(1, 4, 11, 13, 25), calledAt(30)).run(40)
	r.decide()
	if frequent, later := r.Describe(0).Chance, r.Describe(1).Chance; frequent <= later {
		t.Errorf("five calls give a chance of %g, and one later call %g", frequent, later)
	}
}

func TestChancesComeTrueAsOftenAsTheySay(t *testing.T) {
	for name, calls := range map[string]caller{
		"always": every(1), "a timer": every(5), "an hourly timer": every(60), "often at random": random(1, 3), "seldom at random": random(2, 30),
		"uneven waits": waiting(1, 1, 6), "bursts": bursts(random(3, 80), 6, 1),
	} {
		r := newRig(t, Defaults(), calls).run(2 * day)
		// The slots are sorted by their chance, in tenths.
		var slots, said, came [11]float64
		for range 2 * day {
			r.decide()
			chance, frame := r.Describe(0).Chance, r.frame()
			tenth := int(10 * chance)
			slots[tenth], said[tenth], came[tenth] = slots[tenth]+1, said[tenth]+chance, came[tenth]+float64(len(frame.Calls))
			r.observe(frame)
		}
		var off, all float64
		for tenth := range slots {
			off, all = off+math.Abs(said[tenth]-came[tenth]), all+came[tenth]
		}
		if off > all/4 {
			t.Errorf("%s: chances that add up to %.0f met %.0f calls", name, said, came)
		}
	}
}
