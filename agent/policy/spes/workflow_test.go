package spes

import (
	"slices"
	"testing"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// noisy drops a tenth of a follower's calls, and adds strays.
func noisy(seed int, calls caller) caller {
	stray := random(seed, 1500)
	return func(at int) uint32 {
		if noise(seed+1, at) < 0.1 {
			return stray(at)
		}
		return calls(at) + stray(at)
	}
}

// decoys are unrelated functions: busy, periodic, bursty and rare.
func decoys(seed int) []caller {
	return []caller{
		every(1), random(seed, 2), every(5), every(12), bursts(random(seed+1, 60), 8, 1),
		random(seed+2, 8), random(seed+3, 40), random(seed+4, 100),
	}
}

// workflows are generated. Each lists its leaders first.
func workflows() map[string]struct {
	leaders int
	callers []caller
} {
	a, b := random(1, 90), random(2, 90)
	chain := noisy(10, after(a, 3))
	return map[string]struct {
		leaders int
		callers []caller
	}{
		"chain":   {1, []caller{a, chain, noisy(12, after(chain, 4))}},
		"fan-out": {1, []caller{a, noisy(14, after(a, 1)), noisy(16, after(a, 5)), noisy(18, after(a, 10))}},
		"fan-in":  {3, []caller{noisy(20, a), noisy(22, after(a, 1)), noisy(24, after(a, 2)), after(a, 6)}},
		"either":  {2, []caller{a, b, func(at int) uint32 { return a(at-2) + b(at-2)*uint32(at%3/2) }}},
	}
}

func TestCorrelationWarmsGeneratedWorkflows(t *testing.T) {
	for name, w := range workflows() {
		t.Run(name, func(t *testing.T) {
			size, all := len(w.callers), slices.Concat(w.callers, decoys(100))
			on := newRig(t, Defaults(), all...).catchUp(6 * day).run(8 * day)
			off := newRig(t, with(func(s *Settings) { s.Correlation = false }), all...).catchUp(6 * day).run(8 * day)
			with, without := sum(on.cold[w.leaders:size]), sum(off.cold[w.leaders:size])
			t.Logf("followers' cold starts: %d, and %d without correlation", with, without)
			if 2*with > without || len(off.Links()) > 0 {
				t.Errorf("too little gain, or links without correlation: %v", off.Links())
			}
			for id := w.leaders; id < size; id++ {
				on.wantCategory(history.ID(id), correlated)
			}
			for _, l := range on.Links() {
				if int(l.Leader) >= size || int(l.Follower) >= size {
					t.Errorf("a decoy is linked: %+v", l)
				}
			}
		})
	}
}

func TestEachAblationHurtsItsOwnCase(t *testing.T) {
	const trained = 10 * day
	leader := random(3, 60)
	for name, c := range map[string]struct {
		off    func(*Settings)
		target caller
		until  int
	}{
		"correlation": {func(s *Settings) { s.Correlation = false }, after(leader, 4), trained + day},
		"online correlation": {func(s *Settings) { s.OnlineCorrelation = false },
			changing(silent, trained, after(leader, 4)), trained + 300},
		// The old waits outnumber the new, and too few calls are missed for adjusting to step in.
		"forgetting": {func(s *Settings) { s.Forgetting = false },
			changing(waiting(1, 2, 3, 4, 5, 6, 7), 4*day, waiting(3, 3, 3, 3, 100, 150)), trained + day},
		"adjusting": {func(s *Settings) { s.Adjusting = false }, changing(every(20), trained, every(33)), trained + day},
	} {
		all := append([]caller{c.target, leader}, decoys(100)...)
		on := newRig(t, Defaults(), all...).catchUp(trained).run(c.until)
		off := newRig(t, with(c.off), all...).catchUp(trained).run(c.until)
		t.Logf("%s: %d cold starts, and %d without", name, on.cold[0], off.cold[0])
		if 2*on.cold[0] >= off.cold[0] {
			t.Errorf("%s does not halve the cold starts: %q", name, on.Explain(0))
		}
	}
}

func linked(links []policy.Link, leader, follower history.ID, lag int) bool {
	return slices.ContainsFunc(links, func(l policy.Link) bool {
		return l.Leader == leader && l.Follower == follower && l.Lag == lag
	})
}

func TestYoungNodeLinksAChainWithinTheSlot(t *testing.T) {
	const seeds = 60
	late, misled := 0, 0
	for seed := range seeds {
		head := random(seed, 6+seed%10)
		r := newRig(t, Defaults(), append([]caller{head, head, head}, decoys(1000+10*seed)...)...)
		calls, wrong := 0, false
		for r.at < 240 {
			calls += int(head(r.at))
			links := r.run(r.at + 1).Links()
			wrong = wrong || slices.ContainsFunc(links, func(l policy.Link) bool { return l.Leader > 2 || l.Follower > 2 })
			if calls == 12 && head(r.at) > 0 && (!linked(links, 0, 1, 0) || !linked(links, 1, 2, 0)) {
				late++
			}
		}
		if wrong {
			misled++
		}
		if links := r.Links(); !linked(links, 0, 1, 0) || !linked(links, 1, 2, 0) {
			t.Errorf("seed %d: links are %v: %q", seed, links, r.Explain(1))
		}
	}
	t.Logf("of %d nodes, %d had no link after 12 calls, and %d ever linked a decoy", seeds, late, misled)
	if late > seeds/20 || misled > seeds/20 {
		t.Fail()
	}
}

func TestStrangersDoNotKeepEachOtherLoaded(t *testing.T) {
	var strangers []caller
	for seed := range 200 {
		strangers = append(strangers, random(seed, 20+3*seed))
	}
	on := newRig(t, Defaults(), strangers...).run(day)
	off := newRig(t, with(func(s *Settings) { s.OnlineCorrelation = false }), strangers...).run(day)
	extra := (sum(on.waste) - sum(off.waste)) / len(strangers)
	t.Logf("guesses wasted %d slots for each function, beside %d; %d links", extra, sum(off.waste)/len(strangers), len(on.Links()))
	if extra > day/24 || len(on.Links()) > 1 {
		t.Fail()
	}
}

func TestBusyHoursAreNoLink(t *testing.T) {
	office := func(calls caller) caller {
		return when(func(at int) bool { return at%day < 400 && calls(at) > 0 })
	}
	r := newRig(t, Defaults(), office(when(func(at int) bool { return noise(1, at) < 0.7 })), office(random(2, 20)))
	if links := r.catchUp(5 * day).run(5*day + 1).Links(); len(links) > 0 {
		t.Errorf("links are %v", links)
	}
}

func TestCandidateLeavesAndReturns(t *testing.T) {
	at := func(slots ...int) caller {
		return when(func(at int) bool { return slices.Contains(slots, at-2*day) })
	}
	r := newRig(t, Defaults(), at(10, 50, 130, 170), at(8, 48, 168), at(7, 127, 167)).catchUp(2 * day)
	for _, step := range []struct {
		until   int
		leaders []history.ID
	}{{12, []history.ID{1, 2}}, {52, []history.ID{1}}, {172, []history.ID{1, 2}}} {
		var got []history.ID
		for _, l := range r.run(2*day + step.until).knowledge[0].links {
			got = append(got, l.leader)
		}
		if !slices.Equal(got, step.leaders) {
			t.Errorf("slot %d: candidates are %v, want %v", step.until, got, step.leaders)
		}
	}
}

func TestOnlyAnAppOrOwnerIsSearched(t *testing.T) {
	leader := random(1, 50)
	callers := append(slices.Repeat([]caller{random(2, 50)}, 20), after(leader, 2), after(leader, 2))
	callers[10] = leader
	r := newRig(t, with(func(s *Settings) { s.LinkCandidates = 4 }), callers...)
	for _, id := range []int{10, 20} {
		function := described(id)
		function.App = "shop"
		r.Add(history.ID(id), function)
	}
	r.Remove(21)
	r.Add(21, history.Function{Name: "other/fn", Owner: "other"})
	if links := r.catchUp(2 * day).run(2*day + 1).Links(); !linked(links, 10, 20, 2) || linked(links, 10, 21, 2) {
		t.Errorf("links are %v", links)
	}
	r.Remove(10)
	r.run(2*day + 2)
	if slices.ContainsFunc(r.Links(), func(l policy.Link) bool { return l.Leader == 10 }) || r.functions[20].category == correlated {
		t.Errorf("a removed leader still leads: %v", r.Links())
	}
}
