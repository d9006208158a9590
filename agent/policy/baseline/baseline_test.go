package baseline

import (
	"flag"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

// driver follows a policy's loaded set as the daemon does.
type driver struct {
	policy.Policy
	slot   history.Slot
	loaded map[history.ID]bool
}

func drive(p policy.Policy, functions ...history.Function) *driver {
	for id, function := range functions {
		p.Add(history.ID(id), function)
	}
	return &driver{Policy: p, slot: 1000, loaded: map[history.ID]bool{}}
}

// step plays one slot, and returns for the first four functions whether each began it loaded.
func (d *driver) step(called ...history.ID) (began [4]bool) {
	for _, change := range d.Decide(d.slot) {
		d.loaded[change.ID] = change.Load
	}
	for id := range began {
		began[id] = d.loaded[history.ID(id)]
	}
	frame := history.Frame{Slot: d.slot}
	for _, id := range called {
		frame.Calls, d.loaded[id] = append(frame.Calls, history.Call{ID: id, Count: 1}), true
	}
	d.Observe(frame)
	d.slot++
	return began
}

// every makes the same calls several times, with idle slots between but not after them.
func (d *driver) every(idle, times int, called ...history.ID) {
	for i := range times {
		for range min(i, 1) * idle {
			d.step()
		}
		d.step(called...)
	}
}

// wantWindow checks in which of the coming idle slots a function is loaded.
func (d *driver) wantWindow(t *testing.T, id history.ID, from, until int) {
	t.Helper()
	for idle := range until + 300 {
		if got, want := d.step()[id], from <= idle && idle < until; got != want {
			t.Fatalf("after %d idle slots function %d is loaded: %v; want the window %d to %d", idle, id, got, from, until)
		}
	}
}

var alone = history.Function{Name: "f"}

func TestFixedKeepsTenSlots(t *testing.T) {
	d := drive(NewFixed(FixedDefaults()), alone)
	d.every(3, 4, 0)
	d.wantWindow(t, 0, 0, 10)
}

func TestHybridRules(t *testing.T) {
	for name, test := range map[string]struct {
		idle, times, from, until int
		category                 string
	}{
		"too few idle times": {100, 3, 0, 240, byKeepAlive},
		"a peak":             {100, 10, 90, 112, byHistogram},
		"beyond the range":   {1000, 5, 850, 1151, byForecast},
	} {
		t.Run(name, func(t *testing.T) {
			d := drive(NewHybridFunction(HybridDefaults()), alone)
			d.every(test.idle, test.times, 0)
			if got := d.Describe(0).Category; got != test.category {
				t.Errorf("category %q, want %q", got, test.category)
			}
			d.wantWindow(t, 0, test.from, test.until)
		})
	}
}

func TestHybridKeepsAliveWhenTheHistogramIsFlat(t *testing.T) {
	d := drive(NewHybridFunction(HybridDefaults()), alone)
	for idle := 50; idle < 150; idle++ {
		d.every(idle, 2, 0)
		for range idle + 60 {
			d.step()
		}
	}
	d.step(0)
	d.wantWindow(t, 0, 0, 240)
}

func TestUnwatchedSilenceIsNoIdleTime(t *testing.T) {
	for name, lapse := range map[string]func(*driver){
		"unobserved": func(d *driver) { d.slot++ },
		"partial":    func(d *driver) { d.Observe(history.Frame{Slot: d.slot, Partial: true}); d.slot++ },
	} {
		d := drive(NewHybridFunction(HybridDefaults()), alone)
		for range 20 {
			d.step(0)
			lapse(d)
		}
		if got := d.Explain(0)[0]; !strings.HasPrefix(got, "Of 0 idle times") {
			t.Errorf("%s: %s", name, got)
		}
	}
}

func TestHybridAppLoadsTheWholeApp(t *testing.T) {
	functions := []history.Function{{App: "shop", Owner: "a"}, {App: "shop", Owner: "a"}, {App: "shop", Owner: "b"}, {Owner: "a"}}
	byApp, byFunction := drive(NewHybridApp(HybridDefaults()), functions...), drive(NewHybridFunction(HybridDefaults()), functions...)
	for d, want := range map[*driver][4]bool{byApp: {true, true}, byFunction: {true}} {
		d.step(0)
		if got := d.step(); got != want {
			t.Errorf("loaded %v, want %v", got, want)
		}
	}
	byApp.Add(3, functions[0])
	byApp.step(0)
	if !byApp.step()[3] {
		t.Error("a function that moved into the app is not loaded with it")
	}
}

func TestAutoregressFollowsAnAlternation(t *testing.T) {
	if next := autoregress([]float64{300, 900, 300, 900, 300, 900}); math.Abs(next-350) > 1e-9 {
		t.Errorf("predicted %v, want 350", next)
	}
}

func TestDefuseJoinsFrequentPairsOfOneOwner(t *testing.T) {
	d := drive(NewDefuse(DefuseDefaults(), 10_000), history.Function{Owner: "a"}, history.Function{Owner: "a"}, history.Function{Owner: "b"})
	d.every(19, 30, 0, 1, 2)
	for range 19 {
		d.step()
	}
	d.step(0)
	if lines := d.Explain(2); strings.Contains(lines[0], "together") {
		t.Errorf("another owner's function was joined: %v", lines)
	}
	d.wantWindow(t, 1, 19, 20)
}

func TestDefuseJoinsAnUnpredictableFunctionToItsPredictor(t *testing.T) {
	owned := history.Function{Owner: "a"}
	d := drive(NewDefuse(DefuseDefaults(), 10_000), owned, owned, owned)
	for slot := range 3000 {
		switch {
		case slot%300 == 0:
			d.step(0, 1)
		case slot%10 == 0:
			d.step(0)
		case slot%10 == 5:
			d.step(2)
		default:
			d.step()
		}
	}
	sets := d.Policy.(*defuse).functions
	if sets[1].set != sets[0].set || sets[2].set == sets[0].set {
		t.Errorf("sets %v and %v, want 0 with 1, and 2 alone", sets[0].set.members, sets[2].set.members)
	}
}

func TestFaasCacheEvictsByFrequencyAndAges(t *testing.T) {
	d := drive(NewFaasCache(FaasCacheSettings{Capacity: 2, Scale: 1}, nil), alone, alone, alone, alone)
	d.every(0, 5, 0)
	d.step(1)
	d.step(2)
	if got, want := d.step(), [4]bool{true, false, true}; got != want {
		t.Fatalf("loaded %v, want %v", got, want)
	}
	for i := range history.ID(20) {
		d.step(1 + i%3)
	}
	if d.step()[0] {
		t.Error("the clock never overtook a function that was once busy")
	}
}

func TestFaasCacheWeighsCostAndSize(t *testing.T) {
	d := drive(NewFaasCache(FaasCacheSettings{Capacity: 1, Scale: 1}, nil), alone, alone)
	d.Policy.(policy.Weigher).Weigh(0, policy.Cost{Bytes: 1 << 20, Wake: time.Second})
	d.Policy.(policy.Weigher).Weigh(1, policy.Cost{Bytes: 1 << 30, Wake: time.Millisecond})
	d.step(0)
	d.every(0, 5, 1)
	if got, want := d.step(), [4]bool{true}; got != want {
		t.Errorf("loaded %v, want %v", got, want)
	}
}

func TestFaasCacheTakesThePeakOfItsReferenceSoFar(t *testing.T) {
	d := drive(NewFaasCache(FaasCacheDefaults(), NewFixed(FixedSettings{})), alone, alone, alone, alone)
	d.step(0)
	d.step(1)
	if got, want := d.step(1, 2, 3), [4]bool{false, true}; got != want {
		t.Errorf("at a peak of one, loaded %v, want %v", got, want)
	}
	if got, want := d.step(), [4]bool{false, true, true, true}; got != want {
		t.Errorf("at a peak of three, loaded %v, want %v", got, want)
	}
}

func TestHistogramAgreesWithSorting(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var h histogram
		var sorted []int
		for _, idle := range rapid.SliceOf(rapid.IntRange(0, 29)).Draw(t, "idle times") {
			h.add(idle, 30)
			sorted = append(sorted, idle)
			slices.Sort(sorted)
			rank := func(percent int) int { return sorted[int(math.Ceil(float64(len(sorted)*percent)/100))-1] }
			if from, until := h.span(5, 99); from != rank(5) || until != rank(99)+1 {
				t.Fatalf("span %d to %d of %v", from, until, sorted)
			}
		}
	})
}

func TestHistogramOutlastsItsCounters(t *testing.T) {
	var h histogram
	for range 200_000 {
		h.add(7, 240)
	}
	if from, until := h.span(5, 99); from != 7 || until != 8 || !h.peaked(15) {
		t.Errorf("span %d to %d, peaked %v", from, until, h.peaked(15))
	}
}

func TestScheduleLoadsExactlyTheWindows(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var (
			s       schedule
			windows [3]window
			loaded  [3]bool
			slot    history.Slot
		)
		s.add(2)
		for range 60 {
			slot += history.Slot(rapid.SampledFrom([]int{1, 1, 1, 1, 7}).Draw(t, "step"))
			for _, change := range s.Decide(slot) {
				if loaded[change.ID] == change.Load {
					t.Fatalf("%+v changes nothing", change)
				}
				loaded[change.ID] = change.Load
			}
			for id, w := range windows {
				if loaded[id] != w.holds(slot) {
					t.Fatalf("slot %d: loaded %v, window %v", slot, loaded[id], w)
				}
			}
			id := history.ID(rapid.IntRange(0, 2).Draw(t, "id"))
			switch rapid.IntRange(0, 5).Draw(t, "action") {
			case 0:
				s.remove(id)
				windows[id], loaded[id] = window{}, false
			case 1:
				s.called(id)
				loaded[id] = true
				fallthrough
			case 2:
				from := rapid.IntRange(0, 5).Draw(t, "from")
				windows[id] = after(slot, from, from+rapid.IntRange(0, 9).Draw(t, "length"))
				s.set(id, windows[id])
			}
		}
	})
}
