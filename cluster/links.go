package cluster

import (
	"cmp"
	"math"
	"slices"
	"sync"

	"github.com/spes/spes/state/history"
)

// The rule for a link. The package comment gives the reasons.
const (
	// minRate is the paper's threshold on the T-lagged co-occurrence rate.
	minRate = 0.5
	minHits = 5
	// maxIdleShare bounds the share of the follower's idle slots that the leader is active in.
	maxIdleShare = 0.3
	// maxLuck bounds the chance that any of a follower's candidates does so well by accident.
	maxLuck = 1e-5
	// reach is how far from the follower's calls a slot still serves as a control. Slots
	// further off would make two functions with the same busy hours look linked.
	reach = 15
	// refutingRuns is how many runs it takes to overrule a link that other evidence supports.
	refutingRuns = 8
	// proofRuns is how many runs are enough for any real link to prove itself.
	proofRuns = 16
	// timerTrigger marks a function that a clock calls, and hence no leader.
	timerTrigger = "timer"
)

// series is a function's activity, on one node or on all.
type series struct {
	name  string
	nodes []string
	// calls is a set, so a slot in which several replicas were called counts once.
	calls   []history.Slot
	watched spans
	// from is the first slot from which no replica has forgotten a call.
	from history.Slot
}

func (s *series) add(r *report, f replica, now history.Slot) {
	s.nodes = append(s.nodes, r.origin)
	if len(s.calls) == 0 {
		s.calls = f.calls
	} else {
		s.calls = slices.Concat(s.calls, f.calls)
		slices.Sort(s.calls)
		s.calls = slices.Compact(s.calls)
	}
	s.watched = s.watched.union(r.watched.within(span{f.since, now}))
	s.from = max(s.from, now-horizon)
	if len(f.calls) == maxCalls {
		s.from = max(s.from, f.calls[0]+1)
	}
}

func (s *series) knows(slot history.Slot) bool { return slot >= s.from && s.watched.has(slot) }

// starts returns the first slot of each run of calls. The later slots of a run need no preload, and
// would make one coincidence look like many.
func (s *series) starts() []history.Slot {
	var starts []history.Slot
	for i, call := range s.calls {
		if s.knows(call) && (i == 0 || s.calls[i-1] != call-1) {
			starts = append(starts, call)
		}
	}
	return starts
}

// idle returns the slots near a call in which a run could have started, and did not.
func (s *series) idle() []history.Slot {
	var idle []history.Slot
	next := history.Slot(0)
	for _, call := range s.calls {
		for slot := max(next, call-reach); slot <= call+reach; slot++ {
			if s.knows(slot) && len(span{slot - 1, slot}.cut(s.calls)) == 0 {
				idle = append(idle, slot)
			}
		}
		next = call + reach + 1
	}
	return idle
}

// trials holds the slots in which a follower could have met a cold start.
type trials struct {
	starts []history.Slot
	// idle is worked out only when some candidate gets far enough to need it.
	idle func() []history.Slot
}

// tally counts, over some slots, how the leader's calls preceded them.
type tally struct {
	slots int
	// at[lag] counts the slots with a call lag slots before; near[lag], with one at lag or lag-1.
	at, near [maxLag + 1]int
	// within[lag] counts the slots with a call at most lag slots before.
	within [maxLag + 1]int
}

func (t tally) window(lag, width int) int {
	if width == 1 {
		return t.at[lag]
	}
	return t.near[lag]
}

// refutes tells whether enough runs have started, and the leader announced too few of them.
func (t tally) refutes(lead Lead) bool {
	return t.slots >= refutingRuns && float64(t.within[lead.Lag]) < minRate*float64(t.slots)
}

func (s *series) tally(slots []history.Slot) tally {
	var t tally
	end, watched := 0, s.watched
	for _, slot := range slots {
		// This is knows, as a walk: it runs for every pair of functions.
		for len(watched) > 0 && watched[0].last < slot {
			watched = watched[1:]
		}
		if len(watched) == 0 || slot < max(s.from, watched[0].first) {
			continue
		}
		t.slots++
		for end < len(s.calls) && s.calls[end] <= slot {
			end++
		}
		previous := -2
		for i := end - 1; i >= 0 && slot-s.calls[i] <= maxLag; i-- {
			lag := int(slot - s.calls[i])
			if previous < 0 {
				t.within[lag]++
			}
			t.at[lag]++
			if previous != lag-1 {
				t.near[lag]++
			}
			if lag < maxLag {
				t.near[lag+1]++
			}
			previous = lag
		}
	}
	for lag := 1; lag <= maxLag; lag++ {
		t.within[lag] += t.within[lag-1]
	}
	return t
}

// examine tests one candidate. luck is the chance of so good a fit between unrelated functions,
// allowing for the lags tried. It is bar itself when no lag does better than that.
func examine(leader *series, follower trials, bar float64) (link Link, luck float64) {
	luck = bar
	starts := leader.tally(follower.starts)
	enough := max(minHits, int(math.Ceil(minRate*float64(starts.slots))))
	try := func(lag, width int) {
		hits := starts.window(lag, width)
		if hits < enough {
			return
		}
		// Real chains are quick, so the two windows that begin at lag 0 get a third of the
		// allowance each, and the other 19 share the rest.
		windows := 3.0
		if lag != width-1 {
			windows *= 19
		}
		// The fit must stand out from the other lags: a leader that is busy whenever the
		// follower is fits at every lag.
		var strays, controls int
		for other := width - 1; other <= maxLag; other++ {
			if other <= lag-width || other >= lag+width {
				strays, controls = strays+starts.window(other, width), controls+starts.slots
			}
		}
		p := windows * fisher(hits, starts.slots, hits+strays, starts.slots+controls)
		if p >= luck {
			return
		}
		// It must stand out from the follower's idle slots too.
		idle := leader.tally(follower.idle())
		alarms := idle.window(lag, width)
		p = max(p, windows*fisher(hits, starts.slots, hits+alarms, starts.slots+idle.slots))
		if p < luck && float64(alarms) <= maxIdleShare*float64(width*idle.slots) {
			link.Lag, luck = lag, p
		}
	}
	for lag := range maxLag + 1 {
		try(lag, 1)
		// A fixed delay falls on either side of a slot's edge.
		if lag > 0 {
			try(lag, 2)
		}
	}
	if lag := link.Lag; lag < maxLag && 10*(starts.within[lag+1]-starts.within[lag]) >= starts.slots {
		link.Lag++
	}
	link.Leader, link.Nodes = leader.name, leader.nodes
	link.Hits, link.Runs = starts.within[link.Lag], starts.slots
	return link, luck
}

// fisher is the one-sided exact test: the chance of at least hits marked slots among drawn, when
// marked of all the slots are.
func fisher(hits, drawn, marked, all int) float64 {
	logChoose := func(n, k int) float64 {
		whole, _ := math.Lgamma(float64(n + 1))
		taken, _ := math.Lgamma(float64(k + 1))
		left, _ := math.Lgamma(float64(n - k + 1))
		return whole - taken - left
	}
	// A count at or below the expected one proves nothing, and its first term could underflow.
	if hits*all <= drawn*marked {
		return 1
	}
	var p float64
	term := math.Exp(logChoose(marked, hits) + logChoose(all-marked, drawn-hits) - logChoose(all, drawn))
	for k := hits; k <= min(drawn, marked); k++ {
		p += term
		term *= float64((marked-k)*(drawn-k)) / float64((k+1)*(all-marked-drawn+k+1))
	}
	return p
}

// findLinks returns the links of self's functions in one group. It examines only those that were
// called somewhere in or after the slot since; all of them when since is zero.
func findLinks(reports []*report, self string, now, since history.Slot) map[string][]Link {
	all := map[string]*series{}
	var own *report
	for _, r := range reports {
		if r.origin == self {
			own = r
		}
		for _, f := range r.functions {
			if all[f.name] == nil {
				all[f.name] = &series{name: f.name}
			}
			all[f.name].add(r, f, now)
		}
	}
	links := map[string][]Link{}
	for _, f := range own.functions {
		follower := all[f.name]
		if since != 0 && len(span{since, now}.cut(follower.calls)) == 0 {
			continue
		}
		links[f.name] = nil
		if f.trigger == timerTrigger || len(reports) == 1 {
			continue
		}
		candidates := slices.Concat(measured(follower, all, self), adopted(f.name, reports, all, self), carried(f.follows, follower, all))
		if len(candidates) == 0 {
			continue
		}
		var here series
		here.add(own, f, now)
		starts := here.starts()
		for _, link := range candidates {
			overruled := all[link.Leader].tally(starts).refutes(link.Lead)
			known := slices.ContainsFunc(links[f.name], func(l Link) bool { return l.Leader == link.Leader })
			if !overruled && !known && len(links[f.name]) < maxLeaders {
				links[f.name] = append(links[f.name], link)
			}
		}
	}
	return links
}

// measured returns the links that the cluster's calls prove, the surest first.
func measured(follower *series, all map[string]*series, self string) []Link {
	trials := trials{follower.starts(), sync.OnceValue(follower.idle)}
	if len(trials.starts) < minHits {
		return nil
	}
	onlyHere := func(s *series) bool { return len(s.nodes) == 1 && s.nodes[0] == self }
	var links []Link
	lucks, bar := map[string]float64{}, maxLuck/float64(len(all)-1)
	for _, leader := range all {
		// A pair that lives on this node alone is the local policy's business.
		if leader == follower || onlyHere(leader) && onlyHere(follower) {
			continue
		}
		if link, luck := examine(leader, trials, bar); luck < bar {
			links, lucks[link.Leader] = append(links, link), luck
		}
	}
	slices.SortFunc(links, func(a, b Link) int {
		return cmp.Or(cmp.Compare(lucks[a.Leader], lucks[b.Leader]), cmp.Compare(a.Leader, b.Leader))
	})
	return links
}

// carried returns the standing links whose leaders have lost their past, by a move or with a
// node's database. Each stays until the new calls can prove it again, or disprove it.
func carried(standing []Lead, follower *series, all map[string]*series) []Link {
	var links []Link
	for _, lead := range standing {
		leader := all[lead.Leader]
		if leader == nil || len(leader.calls) >= maxCalls {
			continue
		}
		starts := follower.starts()
		known := leader.tally(starts)
		if known.slots < min(len(starts), proofRuns) && !known.refutes(lead) {
			links = append(links, Link{Lead: lead, Nodes: leader.nodes, Hits: known.within[lead.Lag], Runs: known.slots})
		}
	}
	return links
}

// adopted returns the links that the peers' own policies hold for their replicas of a function.
// An adopted link is never offered on, so it goes when its source drops it.
func adopted(name string, reports []*report, all map[string]*series, self string) []Link {
	var links []Link
	for _, r := range reports {
		i, ok := r.find(name)
		if !ok || r.origin == self {
			continue
		}
		for _, lead := range r.functions[i].local {
			if leader := all[lead.Leader]; leader != nil && leader.name != name {
				links = append(links, Link{Lead: lead, Nodes: leader.nodes, AdoptedFrom: r.origin})
			}
		}
	}
	return links
}
