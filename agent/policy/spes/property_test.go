package spes

import (
	"flag"
	"fmt"
	"reflect"
	"runtime"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

func drawCallers(t *rapid.T) []caller {
	callers := []caller{random(rapid.Int().Draw(t, "seed"), 15)}
	one := func() caller {
		seed, n := rapid.IntRange(0, 1000).Draw(t, "seed"), rapid.IntRange(1, 45).Draw(t, "n")
		return []caller{
			after(callers[0], n%6), every(n), random(seed, n), waiting(n, n+2, n+seed%9),
			bursts(random(seed, 80), n%14, 3), every(1), silent,
		}[rapid.IntRange(0, 6).Draw(t, "kind")]
	}
	for range rapid.IntRange(1, 5).Draw(t, "functions") {
		callers = append(callers, changing(one(), rapid.IntRange(0, 600).Draw(t, "change"), one()))
	}
	return callers
}

func drawSettings(t *rapid.T) Settings {
	return with(func(s *Settings) {
		s.Prewarm, s.GiveUpScale = rapid.IntRange(0, 4).Draw(t, "prewarm"), rapid.IntRange(1, 3).Draw(t, "scale")
		s.YoungSlots = rapid.SampledFrom([]int{100, 0, day}).Draw(t, "young")
		s.RetrainSlots = rapid.SampledFrom([]int{150, 1, day}).Draw(t, "retrain")
		s.HistorySlots = rapid.SampledFrom([]int{14 * day, 200, 1}).Draw(t, "history")
		s.MinWaits = rapid.SampledFrom([]int{5, 2}).Draw(t, "waits")
		s.RecentWaits = rapid.SampledFrom([]int{16, 5}).Draw(t, "recent")
	})
}

// drawOddSettings moves any settings to values near their bounds, as far as those are valid.
func drawOddSettings(t *rapid.T) Settings {
	s := drawSettings(t)
	fields := reflect.ValueOf(&s).Elem()
	for range rapid.IntRange(0, 30).Draw(t, "changes") {
		before := s
		switch field := fields.Field(rapid.IntRange(0, fields.NumField()-1).Draw(t, "field")); {
		case field.CanInt():
			field.SetInt(rapid.SampledFrom([]int64{0, 1, 2, 3, maxModes, maxLag, maxLeaders, 100, 1000, day, maxSlots}).Draw(t, "n"))
		case field.CanFloat():
			field.SetFloat(rapid.SampledFrom([]float64{0, 0.01, 0.5, 0.999, 1, day}).Draw(t, "x"))
		default:
			field.SetBool(false)
		}
		if s.Validate() != nil {
			s = before
		}
	}
	return s
}

// disturbed returns the rig's next frame, now and then a partial one.
func (r *rig) disturbed(seed int) history.Frame {
	frame := r.frame()
	frame.Partial = noise(seed, r.at) < 0.01
	return frame
}

func (r *rig) maybeGap(seed int) {
	if n := noise(seed+1, r.at); n < 0.005 {
		r.at += int(n * 20000)
	}
}

func TestWheelMissesNothing(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		r, seed := newRig(t, drawOddSettings(rt), drawCallers(rt)...), rapid.IntRange(0, 1000).Draw(rt, "seed")
		for r.at < 800 {
			id := history.ID(r.at % len(r.callers))
			switch n := noise(seed+2, r.at); {
			case n < 0.003:
				r.Remove(id)
				r.Add(id, described(int(id)))
				r.loaded[id] = false
			case n < 0.01:
				r.Adopt(id, policy.Profile{Category: "possible", Waits: []int{40, 3}})
			case n < 0.02:
				r.Expect(id, r.slot()+history.Slot(r.at%7))
			}
			r.decide()
			for id := range r.callers {
				if d := r.demand(history.ID(id), r.slot()); d.loaded() != r.loaded[id] {
					rt.Fatalf("slot %d: function %d is wanted %t", r.at, id, d.loaded())
				}
				if d := r.Describe(history.ID(id)); d.NextCall != 0 && d.NextCall < r.slot() || !(d.Chance >= 0 && d.Chance <= 1) {
					rt.Fatalf("slot %d: function %d is described as %+v", r.at, id, d)
				}
			}
			r.observe(r.disturbed(seed))
			r.maybeGap(seed)
		}
	})
}

func TestRestartDecidesAlike(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		s, callers, seed := drawSettings(rt), drawCallers(rt), rapid.IntRange(0, 1000).Draw(rt, "seed")
		first, stored := newRig(t, s, callers...), map[string]policy.Record{}
		first.Adopt(1, policy.Profile{Category: "regular", Waits: []int{20}})
		var frames []history.Frame
		for stop := rapid.IntRange(1, 700).Draw(rt, "stop"); first.at < stop; first.maybeGap(seed) {
			first.decide()
			frames = append(frames, first.disturbed(seed))
			first.observe(frames[len(frames)-1])
			for _, record := range first.Save() {
				stored[record.Key] = record
			}
		}
		second := newRig(t, s, callers...)
		for _, record := range stored {
			if err := second.Restore(record); err != nil {
				rt.Fatal(err)
			}
		}
		for _, frame := range frames {
			second.observe(frame)
		}
		second.at = first.at
		for range 200 {
			first.decide()
			second.decide()
			if !slices.Equal(first.loaded, second.loaded) || !slices.Equal(first.Links(), second.Links()) {
				rt.Fatalf("slot %d: loaded %v and %v, linked %v and %v", first.at, first.loaded, second.loaded, first.Links(), second.Links())
			}
			for id := range history.ID(len(callers)) {
				if a, b := first.Describe(id), second.Describe(id); a != b {
					rt.Fatalf("slot %d: function %d is %+v and %+v", first.at, id, a, b)
				}
			}
			first.observe(first.frame())
			second.observe(second.frame())
		}
	})
}

func TestAdoptingOnlyAdds(t *testing.T) {
	rapid.Check(t, func(rt *rapid.T) {
		s, callers := drawSettings(rt), drawCallers(rt)
		alone, told := newRig(t, s, callers...), newRig(t, s, callers...)
		told.Adopt(1, policy.Profile{
			Category: rapid.SampledFrom(categoryNames).Draw(rt, "category"),
			Waits:    rapid.SliceOfN(rapid.IntRange(-1, 50), 0, 3).Draw(rt, "waits"),
		})
		for range 300 {
			alone.decide()
			told.decide()
			if alone.loaded[1] && !told.loaded[1] {
				rt.Fatalf("slot %d: the profile unloaded the function", told.at)
			}
			alone.observe(alone.frame())
			told.observe(told.frame())
		}
	})
}

func TestBadRecordChangesNothing(t *testing.T) {
	r := newRig(t, Defaults(), every(12)).run(200)
	name, before := described(0).Name, r.Explain(0)
	for _, value := range []string{
		``, `[]`, `{"version":1`, `{"version":2}`,
		`{"version":1,"pattern":{"category":77}}`,
		`{"version":1,"pattern":{"category":2}}`,
		`{"version":1,"pattern":{"category":8,"values":[9,3]}}`,
		`{"version":1,"adopted":{"category":2,"values":[-1]}}`,
		`{"version":1,"links":[{"leader":"x","lag":99}]}`,
	} {
		if r.Restore(policy.Record{Key: name, Value: []byte(value)}) == nil || !slices.Equal(r.Explain(0), before) {
			t.Errorf("%s was accepted", value)
		}
	}
	if r.Restore(policy.Record{Key: "fn/other", Value: r.Save()[0].Value}) == nil {
		t.Error("a record of no function was accepted")
	}
	if records := r.Save(); len(records) > 0 {
		t.Errorf("saved again without a change: %v", records)
	}
	r.Remove(0)
	if got := r.Save(); !reflect.DeepEqual(got, []policy.Record{{Key: name}}) {
		t.Errorf("removing saved %v", got)
	}
}

func TestTrainingIsAlikeOnAnyNumberOfCores(t *testing.T) {
	var callers []caller
	for seed := range 150 {
		callers = append(callers, random(seed, 30), after(random(seed, 30), seed%5))
	}
	train := func(cores int) []policy.Record {
		defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(cores))
		return newRig(t, Defaults(), callers...).catchUp(day).run(day + 1).Save()
	}
	if one := train(1); len(one) != len(callers) || !reflect.DeepEqual(one, train(4)) {
		t.Error("the records differ")
	}
}

func heap() int {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

func TestNodeFitsInAFewMegabytes(t *testing.T) {
	var callers []caller
	for seed := range 100 {
		callers = append(callers, every(1+seed), random(seed, 2+5*seed))
	}
	empty := heap()
	r := newRig(t, Defaults(), callers...).catchUp(15 * day).run(15*day + 100)
	size := heap() - empty
	if t.Logf("200 functions take %d KB", size>>10); size > 3<<20 {
		t.Fail()
	}
	runtime.KeepAlive(r)
}

func TestMemoryStaysBoundedUnderChurn(t *testing.T) {
	var callers []caller
	for seed := range 10 {
		callers = append(callers, every(1+70*seed), random(seed, 200), after(random(seed, 200), 2))
	}
	empty := heap()
	r := newRig(t, with(func(s *Settings) { s.HistorySlots = 2 * day }), callers...)
	churn := func(until int) int {
		for r.at < until {
			id, name := history.ID(r.at/100%len(callers)), fmt.Sprint(r.at)
			r.Remove(id)
			r.Add(id, history.Function{Name: name, App: name, Owner: "fn", Since: r.slot()})
			r.Expect(id, r.slot())
			r.loaded[id] = false
			r.run(r.at + 100).Save()
		}
		return heap() - empty
	}
	if early, late := churn(10*day), churn(60*day); late > early+50<<10 {
		t.Errorf("grew from %d to %d bytes", early, late)
	}
	runtime.KeepAlive(r)
}
