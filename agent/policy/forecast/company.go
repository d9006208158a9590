package forecast

import (
	"slices"

	"github.com/spes/spes/state/history"
)

const (
	// companionCount bounds the other functions that one function watches.
	companionCount = 6
	// A companion's call counts as just made for closeSlots, and as recent for looseSlots.
	closeSlots = 2
	looseSlots = 15
	// settledAge is the idle age from which a function's own last call leaves room for others' to
	// tell something.
	settledAge = 3
)

// companion is another function whose calls have come before this one's.
type companion struct {
	id           history.ID
	close, loose tally // this function's slots after a call of the companion
}

// after returns the tally for a slot so long after the companion's call, or nil.
func (c *companion) after(slots history.Slot) *tally {
	switch {
	case slots <= closeSlots:
		return &c.close
	case slots <= looseSlots:
		return &c.loose
	}
	return nil
}

// crowd is what the functions of a node do together. It counts only irregular calls: timers and
// constant traffic would drown the signs that somebody is at work.
type crowd struct {
	byBand    [stages][ageBands]tally // of all functions, by their own stage and idle age
	novices   [ageBands]tally         // of the functions that have had few sessions, by idle age
	byQuarter [dayQuarters]tally
	// Of the slots in which a function's kin were at work: the calls, and those that its own record foretold.
	whenStirred, guessedWhenStirred tally
	overall                         tally
	averages                        [3]float32
	// latest holds the latest irregular callers, newest first, each once.
	latest []sighting
	// lastCall is each function's latest active slot, by ID, packed for the processor's cache.
	lastCall []history.Slot
}

type sighting struct {
	id   history.ID
	slot history.Slot
}

var crowdHorizons = [...]float32{1, 8, 60}

const (
	maxSightings = 16
	// never is a slot before all others, and far enough from overflow to subtract.
	never history.Slot = -1 << 60
)

// record counts a fully watched slot, in which so many functions had irregular calls.
func (c *crowd) record(now *moment, irregular int) {
	for i, horizon := range crowdHorizons {
		c.averages[i] = flush(c.averages[i] + (float32(irregular)-c.averages[i])/horizon)
	}
	c.overall.add(float32(irregular), rateMemory)
	c.byQuarter[now.quarter].add(float32(irregular), 150)
}

func (c *crowd) sight(id history.ID, slot history.Slot) {
	c.forget(id)
	c.latest = slices.Insert(c.latest[:min(len(c.latest), maxSightings-1)], 0, sighting{id, slot})
}

func (c *crowd) forget(id history.ID) {
	c.latest = slices.DeleteFunc(c.latest, func(s sighting) bool { return s.id == id })
}

// quiet is how many slots ago another function than id had an irregular call.
func (c *crowd) quiet(id history.ID, slot history.Slot) int {
	for _, s := range c.latest {
		if s.id != id {
			return int(min(max(slot-s.slot, 1), maxAge))
		}
	}
	return maxAge
}

// watchCompanions counts a slot of a settled function for the companions called before it.
func (p *Policy) watchCompanions(f *function, slot history.Slot, hit float32) {
	for i := range f.companions {
		c := &f.companions[i]
		if t := c.after(slot - p.crowd.lastCall[c.id]); t != nil {
			t.add(hit, 500)
		}
	}
}

// recruit tries out a new companion for a function that has just been called: of those recently
// called, one of its app, or else the one least likely to have been called by coincidence.
func (p *Policy) recruit(f *function, slot history.Slot) {
	var best *function
	var bestCoincidence float32
	for _, s := range p.crowd.latest {
		if slot-s.slot > looseSlots {
			break
		}
		if s.id == f.id || slices.ContainsFunc(f.companions, func(c companion) bool { return c.id == s.id }) {
			continue
		}
		other := p.functions[s.id]
		coincidence := other.odds() * float32(slot-s.slot)
		if f.app != "" && f.app == other.app {
			coincidence /= 100
		}
		if best == nil || coincidence < bestCoincidence {
			best, bestCoincidence = other, coincidence
		}
	}
	if best == nil {
		return
	}
	// The call that suggested it is not counted: it was picked for having come first.
	recruit := companion{id: best.id}
	if len(f.companions) < companionCount {
		f.companions = append(f.companions, recruit)
		return
	}
	prior := f.odds()
	worst := &f.companions[0]
	for i := range f.companions {
		c := &f.companions[i]
		if c.standing(prior) < worst.standing(prior) {
			worst = c
		}
	}
	*worst = recruit
}

// standing is the best odds that a companion gives, with the benefit of the doubt while it is new.
func (c *companion) standing(prior float32) float32 {
	return max(c.close.odds(prior), c.loose.odds(prior)) + 1/(c.close.seen+c.loose.seen+10)
}

// strongestCompanion returns, of the companions called lately, the one that gives the best odds,
// and the sum of the lifts of them all.
func (p *Policy) strongestCompanion(f *function, slot history.Slot, prior float32) (id history.ID, best tally, sum float32) {
	var bestLift float32
	for i := range f.companions {
		c := &f.companions[i]
		if t := c.after(slot - p.crowd.lastCall[c.id]); t != nil {
			lift := t.lift(prior)
			sum += lift
			if lift > bestLift {
				id, best, bestLift = c.id, *t, lift
			}
		}
	}
	return id, best, sum
}
