package cluster

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/spes/spes/state/history"
)

const epoch history.Slot = 29_000_000

// randomCalls returns count slots from first on, at random distances from least to most.
func randomCalls(random *rand.Rand, first history.Slot, count, least, most int) []history.Slot {
	var calls []history.Slot
	for range count {
		first += history.Slot(least + random.IntN(most-least+1))
		calls = append(calls, first)
	}
	return calls
}

func slotsWhere(length int, active func(i int) bool) (calls []history.Slot) {
	for i := range length {
		if active(i) {
			calls = append(calls, epoch+history.Slot(i))
		}
	}
	return calls
}

func delayed(calls []history.Slot, lag func() int) (later []history.Slot) {
	for _, slot := range calls {
		later = append(later, slot+history.Slot(lag()))
	}
	return later
}

// reportOf is what a node would say after watching from epoch to end.
func reportOf(origin string, end history.Slot, calls activity) *report {
	r := &report{reportKey: reportKey{origin, "a:shop"}, watched: spans{{epoch, end}}}
	for name, slots := range calls {
		i, _ := r.find(name)
		r.functions = slices.Insert(r.functions, i, replica{description{name: name}, last(span{epoch, end}.cut(slots), maxCalls)})
	}
	return r
}

func linksAt(end history.Slot, reports ...*report) []Link {
	return findLinks(reports, "b", end, 0)["follower"]
}

func TestLinkIsFoundEarly(t *testing.T) {
	for _, c := range []struct {
		name              string
		least, most       int
		lag, spread, need int
	}{
		{"same slot, frequent", 3, 8, 0, 0, 10},
		{"same slot, rare", 30, 300, 0, 0, 5},
		{"across a slot's edge", 5, 15, 0, 1, 10},
		{"three slots later", 8, 30, 3, 0, 10},
		{"six or seven slots later", 12, 40, 6, 1, 10},
	} {
		t.Run(c.name, func(t *testing.T) {
			var needed []int
			for seed := range uint64(100) {
				random := rand.New(rand.NewPCG(seed, 1))
				leader := randomCalls(random, epoch, 30, c.least, c.most)
				follower := delayed(leader, func() int { return c.lag + random.IntN(c.spread+1) })
				a := activity{"leader": leader, "decoy": randomCalls(random, epoch, 30, c.least, c.most), "busy": slotsWhere(9000, func(int) bool { return random.IntN(10) > 0 })}
				at := func(end history.Slot) []Link {
					return linksAt(end, reportOf("a", end, a), reportOf("b", end, activity{"follower": follower}))
				}
				needed = append(needed, 1+slices.IndexFunc(follower, func(end history.Slot) bool { return len(at(end)) > 0 }))
				links := at(follower[len(follower)-1])
				if len(links) != 1 || links[0].Leader != "leader" || links[0].Lag != c.lag+c.spread || links[0].Nodes[0] != "a" {
					t.Fatalf("seed %d: links %+v", seed, links)
				}
			}
			slices.Sort(needed)
			t.Logf("co-occurrences needed: least %d, median %d, most %d", needed[0], needed[50], needed[99])
			if needed[99] > c.need {
				t.Errorf("a link took %d co-occurrences, want at most %d", needed[99], c.need)
			}
		})
	}
}

func TestUnrelatedFunctionsAreNotLinked(t *testing.T) {
	const length, candidates, followers = 1500, 20, 15
	for name, shape := range map[string]func(*rand.Rand) func(int) bool{
		"any rate": func(r *rand.Rand) func(int) bool {
			rate := math.Pow(0.01, r.Float64())
			return func(int) bool { return r.Float64() < rate }
		},
		"bursts": func(r *rand.Rand) func(int) bool {
			on := false
			return func(int) bool { on = on && r.IntN(8) > 0 || r.IntN(40) == 0; return on }
		},
		"the same busy hours": func(r *rand.Rand) func(int) bool {
			rate := 0.05 + 0.9*r.Float64()
			return func(i int) bool { return i%500 < 120 && r.Float64() < rate }
		},
	} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(followers) {
				random := rand.New(rand.NewPCG(seed, 2))
				others, own := activity{}, activity{"follower": slotsWhere(length, shape(random))}
				for i := range candidates {
					others[fmt.Sprint("decoy", i)] = slotsWhere(length, shape(random))
				}
				for end := epoch + 20; end < epoch+length; end += 50 {
					if links := linksAt(end, reportOf("a", end, others), reportOf("b", end, own)); len(links) > 0 {
						t.Fatalf("seed %d, slot %d: linked by chance: %+v", seed, end-epoch, links)
					}
				}
			}
		})
	}
}

func TestReplicasAddUp(t *testing.T) {
	calls := randomCalls(rand.New(rand.NewPCG(1, 3)), epoch, 12, 5, 20)
	end := calls[11]
	// No replica of the leader saw half of the calls, and three calls were seen twice.
	links := linksAt(end,
		reportOf("a1", end, activity{"leader": calls[:5]}),
		reportOf("a2", end, activity{"leader": calls[3:8]}),
		reportOf("a3", end, activity{"leader": calls[7:]}),
		reportOf("b", end, activity{"follower": calls[8:]}),
		reportOf("c", end, activity{"follower": calls[:10]}))
	if len(links) != 1 || links[0].Hits != 12 || links[0].Runs != 12 || len(links[0].Nodes) != 3 {
		t.Fatalf("links %+v, want one with 12 hits in 12 runs, led from three nodes", links)
	}
}

func TestWhatEndsALink(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 4))
	together := randomCalls(random, epoch, 12, 5, 20)
	apart := slices.Concat(together, randomCalls(random, together[11], 20, 5, 20))
	end := apart[31]
	pair := func(follower []history.Slot) (a, b *report) {
		return reportOf("a", end, activity{"leader": together}), reportOf("b", end, activity{"follower": follower})
	}
	a, b := pair(together)
	if len(linksAt(end, a, b)) != 1 {
		t.Fatal("no link to begin with")
	}
	if links := linksAt(end+horizon, a, b); links != nil {
		t.Errorf("expired evidence gave %+v", links)
	}
	b.functions[0].trigger = timerTrigger
	if links := linksAt(end, a, b); links != nil {
		t.Errorf("a timer follows %+v", links)
	}
	a, b = pair(apart)
	if links := linksAt(end, a, b); links != nil {
		t.Errorf("a follower that went its own way kept %+v", links)
	}
	a.watched = spans{{epoch, together[11]}}
	if links := linksAt(end, a, b); len(links) != 1 || links[0].Runs != 12 {
		t.Errorf("slots that the leader's node did not report were counted: %+v", links)
	}
	both := reportOf("b", end, activity{"leader": together, "follower": together})
	if links := linksAt(end, reportOf("a", end, activity{"other": nil}), both); links != nil {
		t.Errorf("a pair on one node gave %+v", links)
	}
}

func TestLocalEvidenceOverrulesAnAdoptedLink(t *testing.T) {
	own := randomCalls(rand.New(rand.NewPCG(1, 5)), epoch, refutingRuns, 5, 20)
	end := own[refutingRuns-1]
	a := reportOf("a", end, activity{"follower": nil, "leader": nil})
	a.functions[0].local = []Lead{{"leader", 2}, {"stranger", 0}}
	links := linksAt(end, a, reportOf("b", end, activity{"follower": own[1:]}))
	if len(links) != 1 || links[0].Lead != (Lead{"leader", 2}) || links[0].AdoptedFrom != "a" {
		t.Fatalf("links %+v, want the one of a", links)
	}
	if links := linksAt(end, a, reportOf("b", end, activity{"follower": own})); links != nil {
		t.Fatalf("after %d unannounced runs: %+v", refutingRuns, links)
	}
}

func TestLinkOutlivesItsLeadersHistory(t *testing.T) {
	calls := randomCalls(rand.New(rand.NewPCG(1, 9)), epoch, 10+refutingRuns, 5, 20)
	after := func(runs int, age history.Slot) []Link {
		end := calls[9+runs]
		a, b := reportOf("a", end, activity{"leader": nil}), reportOf("b", end, activity{"follower": calls})
		a.functions[0].since, b.functions[0].follows = calls[9]+1, []Lead{{"leader", 0}}
		return linksAt(end+age, a, b)
	}
	if links := after(0, 0); len(links) != 1 {
		t.Errorf("links %+v, want the standing one", links)
	}
	if refuted, expired := after(refutingRuns, 0), after(0, horizon+1); refuted != nil || expired != nil {
		t.Errorf("refuted: %+v; expired: %+v", refuted, expired)
	}
}

func TestFisher(t *testing.T) {
	// Fisher's eight cups of tea: three or more of four right, by luck, 17 times in 70.
	if p := fisher(3, 4, 4, 8); math.Abs(p-17.0/70) > 1e-12 {
		t.Fatal(p)
	}
}

// BenchmarkFindLinks examines 100 followers against 5,000 candidates that all share one owner.
func BenchmarkFindLinks(b *testing.B) {
	random := rand.New(rand.NewPCG(1, 6))
	end := epoch + history.Slot(24*time.Hour/time.Minute)
	var reports []*report
	for node := range 50 {
		calls := activity{}
		for i := range 100 {
			rate := math.Pow(0.002, random.Float64())
			calls[fmt.Sprint(node, "/", i)] = slotsWhere(int(end-epoch), func(int) bool { return random.Float64() < rate })
		}
		reports = append(reports, reportOf(fmt.Sprint(node), end, calls))
	}
	for b.Loop() {
		findLinks(reports, "0", end, 0)
	}
}
