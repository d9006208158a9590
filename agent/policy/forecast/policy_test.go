package forecast

import (
	"flag"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"pgregory.net/rapid"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/forecast/internal/workload"
	"github.com/spes/spes/state/history"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

// node drives a policy as the daemon does, and knows what is loaded only from its changes.
type node struct {
	*Policy
	t           rapid.TB
	now         history.Slot
	loaded      map[history.ID]bool
	cold, waste map[history.ID]int
}

func newNode(t rapid.TB, slot time.Duration, functions int) *node {
	settings := Defaults()
	settings.Slot = slot
	n := &node{Policy: New(settings), t: t, now: history.SlotAt(time.Unix(1_700_000_000, 0), slot), loaded: map[history.ID]bool{}}
	n.resetScore()
	for id := range history.ID(functions) {
		n.add(id)
	}
	return n
}

func (n *node) add(id history.ID) {
	n.Add(id, history.Function{Name: fmt.Sprint("fn/", id), App: fmt.Sprint(id), Owner: fmt.Sprint(id), Since: n.now})
}

func (n *node) resetScore() { n.cold, n.waste = map[history.ID]int{}, map[history.ID]int{} }

func (n *node) decide() {
	for _, change := range n.Decide(n.now) {
		if n.loaded[change.ID] == change.Load {
			n.t.Fatalf("%+v changes nothing", change)
		}
		n.loaded[change.ID] = change.Load
	}
}

func (n *node) observe(partial bool, called ...history.ID) {
	for id, loaded := range n.loaded {
		if loaded && !slices.Contains(called, id) {
			n.waste[id]++
		}
	}
	frame := history.Frame{Slot: n.now, Partial: partial}
	for _, id := range called {
		frame.Calls = append(frame.Calls, history.Call{ID: id, Count: 1})
		if !n.loaded[id] {
			n.cold[id]++
		}
		n.loaded[id] = true
	}
	n.Observe(frame)
	n.now++
}

// run plays so many slots, with the calls that the function gives for each id.
func (n *node) run(slots int, isCalled func(history.ID) bool) {
	for range slots {
		n.decide()
		var called []history.ID
		for id := range history.ID(len(n.functions)) {
			if isCalled(id) {
				called = append(called, id)
			}
		}
		n.observe(false, called...)
	}
}

func (n *node) every(period history.Slot) func(history.ID) bool {
	return func(history.ID) bool { return n.now%period == 0 }
}

func (n *node) expectExplained(id history.ID, phrases ...string) {
	n.t.Helper()
	text := strings.Join(n.Explain(id), " ")
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			n.t.Errorf("explanation lacks %q: %s", phrase, text)
		}
	}
}

func TestAnySequenceGivesTheSameSoundDecisions(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		slot := rapid.SampledFrom([]time.Duration{time.Millisecond, 7 * time.Second, time.Minute, 7 * time.Minute, 48 * time.Hour}).Draw(t, "slot")
		twins := []*node{newNode(t, slot, 4), newNode(t, slot, 4)}
		both := func(do func(*node)) { do(twins[0]); do(twins[1]) }
		ids := rapid.SampledFrom([]history.ID{0, 1, 2, 3})
		t.Repeat(map[string]func(*rapid.T){
			"observe": func(t *rapid.T) {
				called, partial := rapid.SliceOfDistinct(ids, rapid.ID).Draw(t, "called"), rapid.IntRange(0, 9).Draw(t, "partial") == 9
				slices.Sort(called)
				both(func(n *node) { n.observe(partial, called...) })
			},
			"beat": func(t *rapid.T) {
				period := history.Slot(rapid.IntRange(1, 9).Draw(t, "period"))
				both(func(n *node) { n.run(8, n.every(period)) })
			},
			"skip": func(t *rapid.T) {
				slots := history.Slot(rapid.SampledFrom([]int{1, 30, 100_000}).Draw(t, "slots"))
				both(func(n *node) { n.now += slots })
			},
			"replace": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				both(func(n *node) { n.Remove(id); n.loaded[id] = false; n.add(id) })
			},
			"weigh": func(t *rapid.T) {
				id, cost := ids.Draw(t, "id"), policy.Cost{
					Bytes: rapid.Int64Range(0, 1<<40).Draw(t, "bytes"), Wake: time.Duration(rapid.Int64Range(0, 1e11).Draw(t, "wake")),
					Priority: rapid.Int().Draw(t, "priority"), Pinned: rapid.Bool().Draw(t, "pinned"),
				}
				both(func(n *node) { n.Weigh(id, cost) })
			},
			"": func(t *rapid.T) {
				both((*node).decide)
				a, b := twins[0], twins[1]
				for id := range history.ID(4) {
					if chance, score := a.Describe(id).Chance, a.Score(id); !(chance > 0 && chance < 1 && score > 0) || math.IsInf(score, 0) {
						t.Fatalf("function %d has chance %v and score %v", id, chance, score)
					}
					if want := a.functions[id].cost.Pinned || a.Score(id) >= a.settings.Threshold; a.loaded[id] != want {
						t.Fatalf("function %d: loaded is %v at score %v", id, a.loaded[id], a.Score(id))
					}
					if a.Describe(id) != b.Describe(id) || !slices.Equal(a.Explain(id), b.Explain(id)) {
						t.Fatalf("twins differ: %v and %v", a.Explain(id), b.Explain(id))
					}
				}
			},
		})
	})
}

func TestTimerIsLearnedInEightCalls(t *testing.T) {
	for _, slot := range []time.Duration{200 * time.Millisecond, time.Second, time.Minute, 5 * time.Minute} {
		for _, period := range []history.Slot{7, 12, 97} {
			n := newNode(t, slot, 1)
			n.run(8*int(period), n.every(period))
			n.resetScore()
			n.run(20*int(period), n.every(period))
			if idle := 20 * int(period-1); n.cold[0] > 0 || n.waste[0] > idle/3 {
				t.Errorf("slot %v, period %d: %d cold starts, and loaded in %d of %d idle slots", slot, period, n.cold[0], n.waste[0], idle)
			}
		}
	}
}

func TestTimerKeepsItsBeatThroughDowntime(t *testing.T) {
	n := newNode(t, time.Minute, 1)
	n.run(17*30, n.every(17))
	n.now += 17*40 - n.now%17
	n.observe(true) // the agent came up in the slot of a call, too late to see it
	n.resetScore()
	n.run(17*3, n.every(17))
	if n.cold[0] > 0 {
		t.Errorf("%d cold starts", n.cold[0])
	}
	if g := n.functions[0].gaps; slices.ContainsFunc(g.lengths[:g.count], func(length uint16) bool { return length != 17 }) {
		t.Errorf("downtime was learned as a gap: %v", g.lengths)
	}
}

func TestDowntimeIsNotLearnedAsAPause(t *testing.T) {
	n := newNode(t, time.Minute, 1)
	for _, idle := range []int{1, 3, 2, 4} {
		n.run(idle, func(history.ID) bool { return false })
		n.observe(false, 0)
	}
	f := n.functions[0]
	before := f.habits
	for _, unobserved := range []history.Slot{20, 500} {
		n.now += unobserved
		n.observe(false, 0)
	}
	if f.pace != before.pace || f.followed != before.followed || f.gaps != before.gaps || f.byBand != before.byBand {
		t.Errorf("pace went from %v to %v, and the sessions' record from %v to %v", before.pace, f.pace, before.followed, f.followed)
	}
}

func TestSlotZeroIsNoPredictedCall(t *testing.T) {
	n := newNode(t, time.Minute, 0)
	n.now = -200
	n.add(0)
	n.run(200, func(history.ID) bool { return false })
	if n.decide(); n.loaded[0] {
		t.Errorf("a function that was never called is loaded, at a chance of %v", n.Describe(0).Chance)
	}
}

func TestOneSharedSessionTiesBothWays(t *testing.T) {
	n := newNode(t, time.Minute, 3)
	for _, called := range [][]history.ID{{2}, {0, 1, 0, 1}, {2}, {0, 1}} {
		n.run(workload.Day, func(history.ID) bool { return false })
		for _, id := range called {
			n.observe(false, id)
			n.observe(false)
		}
	}
	n.run(workload.Day, func(history.ID) bool { return false })
	n.observe(false, 1)
	n.decide()
	if tied, stranger := n.Describe(0).Chance, n.Describe(2).Chance; tied < 5*stranger {
		t.Errorf("chance %v for the function that used to come first, and %v for a stranger", tied, stranger)
	}
}

func TestRarityIsJudgedAgainstTheNode(t *testing.T) {
	// Function 0 has one cold start in five calls. The others have one in so many.
	factor := func(others uint32) float64 {
		n := newNode(t, time.Minute, 4)
		for range 10 {
			n.Observe(history.Frame{Slot: n.now, Calls: []history.Call{{ID: 0, Count: 5}, {ID: 1, Count: others}, {ID: 2, Count: others}, {ID: 3, Count: others}}})
			n.now += workload.Day
		}
		n.decide()
		return n.rarityFactor(n.functions[0])
	}
	if worst, best := factor(50), factor(1); worst < 2 || best > 1.2 {
		t.Errorf("factor %v where it fares worst on its node, and %v where it fares best", worst, best)
	}
}

func TestTimeOfDayIsLearned(t *testing.T) {
	n, random := newNode(t, time.Minute, 1), rand.New(rand.NewPCG(1, 1))
	n.now += workload.Day - n.now%workload.Day
	atWork := func(history.ID) bool { return n.now%workload.Day >= 16*60 && random.Float64() < 0.06 }
	n.run(8*workload.Day+2*60, atWork)
	n.resetScore()
	n.run(12*60, atWork)
	if n.waste[0] > 0 {
		t.Errorf("loaded for %d slots of the night", n.waste[0])
	}
	n.run(2*60+20, func(history.ID) bool { return false })
	if n.decide(); !n.loaded[0] {
		t.Errorf("not loaded for the first call of the working day, at a chance of %v", n.Describe(0).Chance)
	}
	n.expectExplained(0, "reaches the threshold of 2%", "how often it resumes at this time of day", "The time of day multiplies the odds")
}

func TestFollowerIsLoadedAfterItsLeader(t *testing.T) {
	n, random := newNode(t, time.Minute, 10), rand.New(rand.NewPCG(2, 2))
	var due history.Slot
	calls := 0
	traffic := func(id history.ID) bool {
		if id == 1 {
			return n.now == due
		}
		called := random.Float64() < 0.01
		if id == 0 && called {
			due = n.now + 1 + history.Slot(random.IntN(2))
			calls++
		}
		return called
	}
	n.run(2000, traffic)
	n.resetScore()
	calls = 0
	n.run(3000, traffic)
	if n.cold[1] > calls/10 || n.waste[1] > 600 {
		t.Errorf("follower: %d cold starts in %d calls, and %d wasted slots", n.cold[1], calls, n.waste[1])
	}
	n.run(20, func(history.ID) bool { return false })
	n.run(1, func(id history.ID) bool { return id == 0 })
	n.decide()
	n.expectExplained(1, "above all fn/0, multiplies")
}

func TestCostsMoveTheBar(t *testing.T) {
	plain := policy.Cost{Bytes: 400, Wake: time.Second}
	n, random := newNode(t, time.Minute, 5), rand.New(rand.NewPCG(3, 3))
	for id, cost := range []policy.Cost{
		plain, {Bytes: 100, Wake: time.Second}, {Bytes: 400, Wake: 4 * time.Second}, {Bytes: 400, Wake: time.Second, Priority: 2}, {Pinned: true},
	} {
		n.Weigh(history.ID(id), cost)
	}
	var called bool
	n.run(3000, func(id history.ID) bool {
		if id == 0 {
			called = random.Float64() < 0.02
		}
		return called
	})
	for id := history.ID(1); id < 4; id++ {
		if n.cold[id] >= n.cold[0]/2 {
			t.Errorf("function %d has %d cold starts, and the plain one %d", id, n.cold[id], n.cold[0])
		}
	}
	if n.cold[4] > 0 {
		t.Errorf("the pinned function has %d cold starts", n.cold[4])
	}
	n.decide()
	n.expectExplained(3, "for its size, wake latency and priority")
}

func TestPeersAreBelievedWhileTheyAreRight(t *testing.T) {
	n, random := newNode(t, time.Minute, 2), rand.New(rand.NewPCG(4, 4))
	for round := range 200 {
		n.run(50+random.IntN(50), func(history.ID) bool { return false })
		n.Expect(0, n.now)
		n.Expect(1, n.now)
		n.decide()
		if !n.loaded[0] || round == 0 && !n.loaded[1] {
			t.Fatalf("round %d: an announced function is not loaded", round)
		}
		if round == 199 && n.loaded[1] {
			t.Fatal("announcements that never came true are still believed")
		}
		if round == 0 {
			n.expectExplained(0, "Another node predicts a call")
		}
		n.observe(false, 0)
	}
}

func TestAdoptedProfileServesFromTheSecondCall(t *testing.T) {
	n := newNode(t, time.Minute, 2)
	n.Adopt(0, policy.Profile{Category: "regular", Waits: []int{199}, Evidence: 50})
	n.run(400, n.every(200))
	if n.cold[0] != 1 || n.cold[1] != 2 {
		t.Errorf("%d cold starts with the profile and %d without, want 1 and 2", n.cold[0], n.cold[1])
	}
}

func TestChurnLeavesNothingBehind(t *testing.T) {
	if size := unsafe.Sizeof(function{}) + companionCount*unsafe.Sizeof(companion{}) + kinCount*unsafe.Sizeof(tie{}); size > 7<<10 {
		t.Errorf("a function takes %d bytes", size)
	}
	n, random := newNode(t, time.Minute, 20), rand.New(rand.NewPCG(5, 5))
	for range 200 {
		n.run(5, func(history.ID) bool { return random.Float64() < 0.1 })
		gone := history.ID(random.IntN(20))
		n.Remove(gone)
		n.loaded[gone] = false
		for _, f := range n.functions {
			if f != nil && (len(f.companions) > companionCount || slices.ContainsFunc(f.companions, func(c companion) bool { return c.id == gone })) {
				t.Fatalf("after removing %d, function %d has companions %v", gone, f.id, f.companions)
			}
			if f != nil && (len(f.kin.ties) > kinCount || slices.ContainsFunc(f.kin.ties, func(t tie) bool { return t.id == gone })) {
				t.Fatalf("after removing %d, function %d has ties %v", gone, f.id, f.kin.ties)
			}
		}
		n.add(gone)
		if f := n.functions[gone]; f.habits != (habits{last: n.now - 1}) || len(n.crowd.latest) > maxSightings {
			t.Fatal("a new function inherited from the old")
		}
	}
}

func TestSettings(t *testing.T) {
	for _, threshold := range append(Thresholds(), Defaults().Threshold, 0, 1, -1, math.NaN()) {
		settings := Defaults()
		settings.Threshold = threshold
		err := settings.Validate()
		if valid := threshold > 0 && threshold < 1; valid != (err == nil) || !valid && !strings.HasPrefix(err.Error(), "threshold: ") {
			t.Errorf("threshold %v: %v", threshold, err)
		}
	}
}
