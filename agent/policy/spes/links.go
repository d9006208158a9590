package spes

import (
	"cmp"
	"math"
	"math/bits"
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// link is a leader of the function that holds it.
type link struct {
	leader history.ID
	lag    int
	rate   float64
	// trial marks a candidate of online correlation, which is not proven.
	trial bool
}

// Links implements policy.Linker. It lists the proven links, by follower.
func (p *Policy) Links() []policy.Link {
	var links []policy.Link
	for id, k := range p.knowledge {
		if k == nil {
			continue
		}
		for _, l := range k.links {
			if !l.trial {
				links = append(links, policy.Link{Leader: l.leader, Follower: history.ID(id), Lag: l.lag, Rate: l.rate})
			}
		}
	}
	return links
}

// Overrule names the links that are to load nothing, from the next decision on. They are still learned and listed.
func (p *Policy) Overrule(links []policy.Link) {
	overruled := map[[2]history.ID]bool{}
	for _, l := range links {
		overruled[[2]history.ID{l.Leader, l.Follower}] = true
	}
	p.overruled = overruled
}

// findLinks returns the function's leaders. Each may lead within the slot and, with lags above
// zero, at the smallest later lag that passes.
func (t *trainer) findLinks(lags int) []link {
	if len(t.waits) < 2 || !t.survey() {
		return nil
	}
	s := t.settings
	// Every candidate and lag is one more chance of a coincidence.
	needed := math.Log(float64(len(t.candidates)*(lags+1)) / s.LinkChance)
	var links []link
	for _, id := range t.candidates {
		leader := &t.policy.functions[id].series
		hits, luck := t.sample(leader, lags)
		// The sample only screens, so it is held to half the rate, of the runs that luck leaves.
		enough := max(3, luck+s.LinkRate/2*(float64(len(t.starts))-luck))
		for lag := 0; lag <= lags; lag++ {
			if float64(hits[lag]) < enough {
				continue
			}
			if rate, ok := t.proves(leader, lag, needed); ok {
				if links = append(links, link{leader: id, lag: lag, rate: rate}); lag > 0 {
					break
				}
			}
		}
	}
	return best(links, s.LinkLeaders)
}

// sampleRuns is how many runs a survey holds at most.
const sampleRuns = 32

// survey lists the candidates that are quiet enough to lead, and the starts of the function's last
// runs. It reports whether there are any.
func (t *trainer) survey() bool {
	t.candidates = slices.DeleteFunc(t.policy.candidates(t.candidates[:0], t.id), func(id history.ID) bool {
		other := &t.policy.functions[id]
		return other.category == alwaysWarm || other.series.Latest().Slots == 0
	})
	t.starts = t.starts[:0]
	if len(t.waits) < sampleRuns {
		t.starts = append(t.starts, t.first)
	}
	for _, w := range t.waits[max(0, len(t.waits)-sampleRuns):] {
		t.starts = append(t.starts, w.End)
	}
	return len(t.candidates) > 0
}

// sample counts, for each lag, the surveyed runs that a call of the leader came before. Luck is
// the count that the leader's activity around those runs would give any lag.
func (t *trainer) sample(leader *history.Series, lags int) (hits [maxLag + 1]uint8, luck float64) {
	// Reading all the words first lets their cache misses overlap.
	var before [sampleRuns]uint64
	for i, start := range t.starts {
		before[i] = leader.Bits(start - 63)
	}
	active := 0
	for _, calls := range before[:len(t.starts)] {
		active += bits.OnesCount64(calls)
		for calls >>= 63 - lags; calls != 0; calls &= calls - 1 {
			hits[lags-bits.TrailingZeros64(calls)]++
		}
	}
	return hits, float64(active) / 64
}

// shared returns the slot from which the function and a leader both have a history.
func (t *trainer) shared(leader *history.Series) history.Slot {
	first, _ := leader.Next(t.timeline.Horizon())
	return max(t.first, first)
}

// proves applies the paper's threshold to one leader and lag, and then asks that coincidence be
// less likely than e to the power of -needed. That matters on a young node, where a few calls
// pass any threshold by luck.
func (t *trainer) proves(leader *history.Series, lag int, needed float64) (rate float64, ok bool) {
	from := t.shared(leader)
	watched, active, own := t.timeline.WatchedSince(from), leader.Active(from), t.f.series.Active(from)
	passes := func(announced int) bool {
		return float64(announced) >= t.settings.LinkRate*float64(own) &&
			float64(active-announced) <= t.settings.LinkBusy*float64(watched-own)
	}
	if !passes(min(active, own)) {
		return 0, false
	}
	o := history.CoOccurrence(leader, &t.f.series, lag, from)
	if !passes(o.Announced) || surprise(o, float64(active)/float64(max(1, watched))) < needed {
		return 0, false
	}
	// Two functions that are busy in the same hours meet often at any lag. Lags too long to be
	// the link's own measure how often.
	const controls = 6
	met := 0
	for i := range controls {
		met += history.CoOccurrence(leader, &t.f.series, lag+t.settings.LinkLag+1+i, from).AnnouncedRuns
	}
	return o.Rate(), met == 0 || surprise(o, float64(met)/float64(controls*o.Runs)) >= needed
}

// surprise is the exponent of Chernoff's bound on the probability that so many runs were announced
// by a leader that is active at random, in the given share of slots.
func surprise(o history.Overlap, chance float64) float64 {
	runs, hits := float64(o.Runs), float64(o.AnnouncedRuns)
	if chance == 0 || hits <= chance*runs {
		return 0
	}
	exponent := hits * math.Log(hits/runs/chance)
	if misses := runs - hits; misses > 0 {
		exponent += misses * math.Log(misses/runs/(1-chance))
	}
	return exponent
}

// best keeps the n links with the highest rates.
func best(links []link, n int) []link {
	slices.SortStableFunc(links, func(a, b link) int { return cmp.Compare(b.rate, a.rate) })
	return slices.Clone(links[:min(n, len(links))])
}

// trialLinks is online correlation: the candidates with an unseen function's trigger that preload
// it on trial. They are ranked afresh at each training, so one that left can return.
func (t *trainer) trialLinks() []link {
	s := t.settings
	t.survey()
	var trials []link
	for _, id := range t.candidates {
		leader := &t.policy.functions[id].series
		from := t.first - history.Slot(day)
		if t.policy.knowledge[id].Trigger != t.k.Trigger ||
			float64(leader.Active(from)) > s.LinkBusy*float64(t.timeline.WatchedSince(from)) {
			continue
		}
		hits, _ := t.sample(leader, s.LinkLag)
		lag := 1
		for later := 2; later <= s.LinkLag; later++ {
			if hits[later] > hits[lag] {
				lag = later
			}
		}
		if hits[lag] > 0 {
			trials = append(trials, link{id, lag, float64(hits[lag]) / float64(len(t.starts)), true})
		}
	}
	// The nearest leader is the likeliest among equals.
	slices.SortStableFunc(trials, func(a, b link) int { return cmp.Compare(a.lag, b.lag) })
	trials = best(trials, s.LinkLeaders)
	if len(trials) == 0 {
		return nil
	}
	// Those struck out are not replaced, or strangers would take turns to keep the function loaded.
	top, runs := trials[0].rate, float64(len(t.starts))
	return slices.DeleteFunc(trials, func(l link) bool {
		hits := l.rate * runs
		alarms := float64(t.policy.functions[l.leader].series.Active(t.first)) - hits
		// The first run chose the candidate, so it is no evidence for it.
		hopeless := runs > 2 && (hits-1) < s.LinkRate*(runs-1)
		return top-l.rate > s.OnlineGap || hopeless || alarms >= float64(s.OnlineAlarms)*hits
	})
}

// setLinks replaces a function's links, and keeps its leaders' lists of followers in step.
func (p *Policy) setLinks(id history.ID, links []link) {
	k := p.knowledge[id]
	for _, l := range k.links {
		leader := p.knowledge[l.leader]
		leader.followers = slices.DeleteFunc(leader.followers, func(other history.ID) bool { return other == id })
		p.functions[l.leader].leads = len(leader.followers) > 0
	}
	k.links = links
	for _, l := range links {
		if l.lag > 0 {
			leader := p.knowledge[l.leader]
			leader.followers = append(leader.followers, id)
			p.functions[l.leader].leads = true
		}
	}
}

// dropLeader removes every link from a function, and has its followers trained again.
func (p *Policy) dropLeader(leader history.ID) {
	isLeader := func(l link) bool { return l.leader == leader }
	for index, k := range p.knowledge {
		if k != nil && slices.ContainsFunc(k.links, isLeader) {
			k.links = slices.DeleteFunc(k.links, isLeader)
			p.trainSoon(history.ID(index))
		}
	}
}
