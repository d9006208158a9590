package budget

import (
	"flag"
	"maps"
	"math/rand/v2"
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

// puppet is an inner policy whose wishes and beliefs the test sets.
type puppet struct {
	wish, loaded map[history.ID]bool
	beliefs      map[history.ID]policy.Description
	costs        map[history.ID]policy.Cost
	described    int
}

func (p *puppet) Add(history.ID, history.Function)      {}
func (p *puppet) Remove(id history.ID)                  { delete(p.wish, id); delete(p.loaded, id) }
func (p *puppet) Explain(history.ID) []string           { return []string{"Inner."} }
func (p *puppet) Weigh(id history.ID, cost policy.Cost) { p.costs[id] = cost }

func (p *puppet) Describe(id history.ID) policy.Description {
	p.described++
	return p.beliefs[id]
}

func (p *puppet) Observe(frame history.Frame) {
	for _, call := range frame.Calls {
		p.loaded[call.ID] = true
	}
}

func (p *puppet) Decide(history.Slot) (changes []policy.Change) {
	for _, id := range slices.Sorted(maps.Keys(p.wish)) {
		if p.wish[id] != p.loaded[id] {
			p.loaded[id] = p.wish[id]
			changes = append(changes, policy.Change{ID: id, Load: p.wish[id]})
		}
	}
	return changes
}

// node drives a budget as the daemon does, and knows what is loaded only from its changes.
type node struct {
	*Policy
	t      rapid.TB
	puppet *puppet
	loaded map[history.ID]bool
	now    history.Slot
}

func newNode(t rapid.TB, settings Settings, costs ...policy.Cost) *node {
	inner := &puppet{
		wish: map[history.ID]bool{}, loaded: map[history.ID]bool{},
		beliefs: map[history.ID]policy.Description{}, costs: map[history.ID]policy.Cost{},
	}
	n := &node{Policy: New(inner, settings), t: t, puppet: inner, loaded: map[history.ID]bool{}, now: 1000}
	for i, cost := range costs {
		n.Add(history.ID(i), history.Function{})
		n.Weigh(history.ID(i), cost)
		inner.wish[history.ID(i)] = false
	}
	return n
}

func (n *node) want(id history.ID, chance float64) {
	n.puppet.wish[id] = true
	n.puppet.beliefs[id] = policy.Description{Chance: chance}
}

// step ends a slot with the given calls, and decides the next.
func (n *node) step(called ...history.ID) []policy.Change {
	frame := history.Frame{Slot: n.now}
	for _, id := range called {
		frame.Calls = append(frame.Calls, history.Call{ID: id, Count: 1})
		n.loaded[id] = true
	}
	n.Observe(frame)
	n.now++
	changes := n.Decide(n.now)
	for _, change := range changes {
		if n.loaded[change.ID] == change.Load {
			n.t.Fatalf("%+v changes nothing", change)
		}
		n.loaded[change.ID] = change.Load
	}
	return changes
}

func (n *node) evict(id history.ID) {
	n.Unload(id)
	n.loaded[id] = false
}

func (n *node) expect(want ...history.ID) {
	n.t.Helper()
	got := slices.DeleteFunc(slices.Sorted(maps.Keys(n.loaded)), func(id history.ID) bool { return !n.loaded[id] })
	if !slices.Equal(got, want) {
		n.t.Fatalf("loaded %v, want %v", got, want)
	}
}

func (n *node) expectExplained(id history.ID, phrase string) {
	n.t.Helper()
	if got := strings.Join(n.Explain(id), " "); !strings.HasPrefix(got, "Inner.") || !strings.Contains(got, phrase) {
		n.t.Fatalf("explanation %q lacks %q", got, phrase)
	}
}

var costs = rapid.Custom(func(t *rapid.T) policy.Cost {
	return policy.Cost{
		Bytes:    rapid.Int64Range(1, 100).Draw(t, "bytes"),
		Wake:     time.Duration(rapid.IntRange(0, 500).Draw(t, "wake")) * time.Millisecond,
		Priority: rapid.IntRange(-2, 2).Draw(t, "priority"),
		Pinned:   rapid.IntRange(0, 7).Draw(t, "pin") == 7,
	}
})

func TestDecisionsKeepEveryPromise(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		settings := Settings{
			Bytes:    rapid.SampledFrom([]int64{0, 1, 100, 250}).Draw(t, "cap"),
			KeepWarm: rapid.Bool().Draw(t, "keep warm"),
		}
		n := newNode(t, settings, rapid.SliceOfN(costs, 8, 8).Draw(t, "costs")...)
		ids := rapid.Map(rapid.IntRange(0, 7), func(i int) history.ID { return history.ID(i) })
		evicted := map[history.ID]bool{}
		t.Repeat(map[string]func(*rapid.T){
			"want":    func(t *rapid.T) { n.want(ids.Draw(t, "id"), rapid.Float64Range(0, 1).Draw(t, "chance")) },
			"release": func(t *rapid.T) { n.puppet.wish[ids.Draw(t, "id")] = false },
			"weigh":   func(t *rapid.T) { n.Weigh(ids.Draw(t, "id"), costs.Draw(t, "cost")) },
			"evict": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				n.evict(id)
				evicted[id] = true
			},
			"replace": func(t *rapid.T) {
				id := ids.Draw(t, "id")
				n.Remove(id)
				n.Add(id, history.Function{})
				n.Weigh(id, costs.Draw(t, "cost"))
				n.loaded[id], n.puppet.wish[id], evicted[id] = false, false, false
			},
			"step": func(t *rapid.T) {
				called := rapid.SliceOfDistinct(ids, rapid.ID).Draw(t, "called")
				slices.Sort(called)
				for _, change := range n.step(called...) {
					if change.Load && !n.puppet.wish[change.ID] && !n.puppet.costs[change.ID].Pinned {
						t.Fatalf("nobody asked to load %d", change.ID)
					}
				}
				for id := range evicted {
					if slices.Contains(called, id) || n.loaded[id] {
						delete(evicted, id)
					}
				}
				n.checkLoadedSet(evicted)
			},
		})
	})
}

func (n *node) checkLoadedSet(evicted map[history.ID]bool) {
	// heldAbove sums the loaded functions that are worth at least the given worth.
	heldAbove := func(worth float64) (bytes int64) {
		for id, cost := range n.puppet.costs {
			if n.loaded[id] && n.Worth(id) >= worth {
				bytes += cost.Bytes
			}
		}
		return bytes
	}
	limit := n.settings.Bytes
	for id, cost := range n.puppet.costs {
		loaded, wanted := n.loaded[id], n.puppet.wish[id]
		switch {
		case cost.Pinned:
			if !loaded {
				n.t.Fatalf("pinned %d is unloaded", id)
			}
		case loaded && limit > 0 && heldAbove(0) > limit:
			n.t.Fatalf("%d is loaded with %d of %d bytes held", id, heldAbove(0), limit)
		case loaded && !wanted && !n.settings.KeepWarm && (limit == 0 || cost.Priority <= 0):
			n.t.Fatalf("%d is loaded for no reason", id)
		case !loaded && wanted && !evicted[id] && (limit == 0 || heldAbove(n.Worth(id))+cost.Bytes <= limit):
			n.t.Fatalf("%d is unloaded though it fits beside its betters", id)
		}
	}
}

func TestSurplusIsTheLeastWorthyThatSuffice(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		all := rapid.SliceOfN(costs, 1, 12).Draw(t, "costs")
		n := newNode(t, Settings{}, all...)
		held := []history.ID{0, 99} // a repeat and a stranger
		for i := range all {
			n.want(history.ID(i), rapid.Float64Range(0, 1).Draw(t, "chance"))
			held = append(held, history.ID(i))
		}
		n.step()
		bytes := rapid.Int64Range(-1, 600).Draw(t, "bytes")
		surplus := n.Surplus(held, bytes)
		var freed int64
		var worth float64
		for i, id := range surplus {
			if all[id].Pinned || freed >= bytes || n.Worth(id) < worth || slices.Index(surplus, id) != i {
				t.Fatalf("%d has no place in %v", id, surplus)
			}
			freed, worth = freed+all[id].Bytes, n.Worth(id)
		}
		for i, cost := range all {
			if id := history.ID(i); !cost.Pinned && !slices.Contains(surplus, id) && (freed < bytes || n.Worth(id) < worth) {
				t.Fatalf("%d is missing from %v", id, surplus)
			}
		}
	})
}

func TestEachCostDecidesBetweenEquals(t *testing.T) {
	plain := policy.Cost{Bytes: 100, Wake: time.Second}
	for name, better := range map[string]policy.Cost{
		"smaller":        {Bytes: 60, Wake: time.Second},
		"slower to wake": {Bytes: 100, Wake: 2 * time.Second},
		"more important": {Bytes: 100, Wake: time.Second, Priority: 1},
		"pinned":         {Bytes: 100, Wake: time.Millisecond, Pinned: true},
	} {
		t.Run(name, func(t *testing.T) {
			n := newNode(t, Settings{Bytes: 100}, plain, better, plain)
			for id := range history.ID(3) {
				n.want(id, 0)
			}
			n.step(0, 1, 2)
			n.expect(1)
			n.expectExplained(0, "do not fit in the budget of 100B")
		})
	}
}

func TestUnmeasuredFunctionCountsAsAverage(t *testing.T) {
	n := newNode(t, Settings{Bytes: 399}, policy.Cost{Bytes: 100}, policy.Cost{Bytes: 300}, policy.Cost{})
	n.want(0, 0.1)
	n.want(1, 0.1)
	n.want(2, 1)
	n.step()
	n.expect(0, 2)
}

func TestKeepWarmYieldsToAPreload(t *testing.T) {
	cost := policy.Cost{Bytes: 1}
	n := newNode(t, Settings{Bytes: 2, KeepWarm: true}, cost, cost, cost)
	n.step(0)
	n.step(1)
	n.expect(0, 1)
	n.expectExplained(0, "kept warm")
	n.want(2, 0.001)
	if got, want := n.step(), []policy.Change{{ID: 0}, {ID: 2, Load: true}}; !slices.Equal(got, want) {
		t.Fatalf("changes %v, want %v", got, want)
	}
}

func TestEvictionLastsUntilACallOrPredictedCall(t *testing.T) {
	n := newNode(t, Settings{}, policy.Cost{}, policy.Cost{}, policy.Cost{})
	for id := range history.ID(3) {
		n.want(id, 0.5)
	}
	n.step()
	for id := range history.ID(3) {
		n.evict(id)
	}
	n.puppet.beliefs[1] = policy.Description{NextCall: n.now + 3}
	n.step()
	n.expect()
	n.expectExplained(0, "was evicted")
	n.puppet.wish[2] = false
	n.step(0)
	n.expect(0)
	n.puppet.wish[2] = true
	n.step()
	n.expect(0, 1, 2)
}

func TestPinEndsAnEviction(t *testing.T) {
	n := newNode(t, Settings{}, policy.Cost{})
	n.want(0, 0.5)
	n.step()
	n.evict(0)
	n.Weigh(0, policy.Cost{Pinned: true})
	n.step()
	n.Weigh(0, policy.Cost{})
	n.step()
	n.expect(0)
}

func TestPeersWordComesLastButCancelsNoPriority(t *testing.T) {
	own, borrowed := policy.Cost{Bytes: 1}, policy.Cost{Bytes: 1, Borrowed: true, Priority: 1}
	n := newNode(t, Settings{Bytes: 1, KeepWarm: true}, own, borrowed)
	n.step(0)
	n.want(1, 0.1)
	n.step()
	n.expect(0)
	n.puppet.wish[1] = false
	n.step(0, 1)
	n.step()
	n.expect(1)
}

func TestAbsentFunctionTakesNoRoom(t *testing.T) {
	n := newNode(t, Settings{Bytes: 1}, policy.Cost{Bytes: 1, Absent: true}, policy.Cost{Bytes: 1})
	n.want(0, 1)
	n.want(1, 0.1)
	n.step()
	n.expect(0, 1)
}

func TestCallInThisSlotProtectsUntilItEnds(t *testing.T) {
	n, both := newNode(t, Settings{}, policy.Cost{}, policy.Cost{}), []history.ID{0, 1}
	n.want(0, 0.01)
	n.want(1, 0.1)
	n.step()
	n.Called(0)
	during := n.Surplus(both, 1)
	n.step(0)
	if after := n.Surplus(both, 1); !slices.Equal(append(during, after...), []history.ID{1, 0}) {
		t.Errorf("would evict %v during the slot and %v after it, want 1 and 0", during, after)
	}
}

func TestWithoutLimitsNothingIsRanked(t *testing.T) {
	n := newNode(t, Settings{}, policy.Cost{Bytes: 1, Priority: 3}, policy.Cost{Bytes: 1})
	n.want(1, 0.5)
	n.step(0)
	n.expect(1)
	if n.puppet.described != 0 {
		t.Fatalf("described %d functions", n.puppet.described)
	}
}

func TestHighPriorityIsColdLeastOften(t *testing.T) {
	const functions, favourite = 20, 13
	for _, keepAlive := range []history.Slot{0, 1, 10, 1000} {
		all := slices.Repeat([]policy.Cost{{Bytes: 1}}, functions)
		all[favourite].Priority = 1
		n := newNode(t, Settings{Bytes: 6}, all...)
		random := rand.New(rand.NewPCG(1, 2))
		var cold, calls [functions]float64
		var last [functions]history.Slot
		for range 3000 {
			var called []history.ID
			for id := range history.ID(functions) {
				if random.Float64() < 0.15 {
					called, last[id] = append(called, id), n.now
					calls[id]++
					if !n.loaded[id] {
						cold[id]++
					}
				}
				n.puppet.wish[id] = n.now-last[id] < keepAlive
			}
			n.step(called...)
		}
		for id := range functions {
			if id != favourite && cold[id]/calls[id] <= cold[favourite]/calls[favourite] {
				t.Errorf("keep-alive %d: function %d is cold %v times in %v, the favourite %v in %v",
					keepAlive, id, cold[id], calls[id], cold[favourite], calls[favourite])
			}
		}
	}
}
