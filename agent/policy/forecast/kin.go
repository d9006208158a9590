package forecast

import (
	"slices"

	"github.com/spes/spes/state/history"
)

const (
	// kinCount bounds the other functions that one function's call stirs.
	kinCount = 12
	// meetingSlots is how far apart two functions' calls may be, and still count as a meeting.
	meetingSlots = 8
	// kinMemory is about how many of a function's sessions its ties remember.
	kinMemory = 100
	// stirred is the level from which a function counts as having kin at work.
	stirred = 0.1
)

// stirHorizons are the numbers of slots over which the calls of kin fade.
var stirHorizons = [...]float32{2, 7, 30}

// tie counts a function's sessions in which another function was called too. Unlike a companion it
// has no direction, so that one shared session already tells something about the next.
type tie struct {
	id       history.ID
	meetings float32
	met      history.Slot // latest
}

// kin is a function's ties to those that are used together with it.
type kin struct {
	ties     []tie
	sessions float32 // its own, fading as the meetings do
	// stir sums the recent calls of the functions that are tied to it, each by the tie's strength.
	stir        [len(stirHorizons)]float32
	whenStirred tally
}

func (k *kin) fade() {
	for i, horizon := range &stirHorizons {
		k.stir[i] = flush(k.stir[i] * (1 - 1/horizon))
	}
}

func (k *kin) openSession() {
	const keep = 1 - 1.0/kinMemory
	k.sessions = k.sessions*keep + 1
	for i := range k.ties {
		k.ties[i].meetings = flush(k.ties[i].meetings * keep)
	}
}

// strength is the share of a function's sessions that met the tied one, beyond coincidence.
func (p *Policy) strength(f *function, t tie) float32 {
	other := p.functions[t.id]
	coincidence := min(other.odds()*(other.sessions.hits+1)/(other.sessions.seen+1)*4*meetingSlots, 1)
	return min((t.meetings-coincidence*(f.kin.sessions+1))/(f.kin.sessions+1), 1)
}

// meet ties a function that had an irregular call to those that had one just before it, or in the
// same slot.
func (p *Policy) meet(f *function, slot history.Slot) {
	for _, s := range p.crowd.latest {
		if slot-s.slot > meetingSlots {
			break
		}
		if s.id != f.id {
			p.tie(f, s.id, slot)
			p.tie(p.functions[s.id], f.id, slot)
		}
	}
}

func (p *Policy) tie(f *function, id history.ID, slot history.Slot) {
	ties := f.kin.ties
	if i := slices.IndexFunc(ties, func(t tie) bool { return t.id == id }); i >= 0 {
		if ties[i].met < f.opened {
			ties[i].meetings++
		}
		ties[i].met = slot
		return
	}
	fresh := tie{id, 1, slot}
	if len(ties) < kinCount {
		f.kin.ties = append(ties, fresh)
		return
	}
	weakest, least := 0, float32(2)
	for i, t := range ties {
		if strength := p.strength(f, t); strength < least {
			weakest, least = i, strength
		}
	}
	ties[weakest] = fresh
}

// stirKin tells the functions that are tied to one that it has been called.
func (p *Policy) stirKin(f *function) {
	for _, t := range f.kin.ties {
		if strength := p.strength(f, t); strength > 0 {
			stir := &p.functions[t.id].kin.stir
			for i := range stir {
				stir[i] += strength * strength
			}
		}
	}
}

// recordStir counts a slot in which a function's kin may be at work.
func (p *Policy) recordStir(f *function, now *moment, hit float32) {
	if f.kin.stir[1] >= stirred && f.age(now.slot) >= settledAge {
		f.kin.whenStirred.add(hit, 500)
		p.crowd.whenStirred.add(hit, 5000)
		p.crowd.guessedWhenStirred.add(f.guess(now), 5000)
	}
	f.kin.fade()
}

func (p *Policy) gatherKin(x *inputs, f *function, prior float32) {
	for i, stir := range &f.kin.stir {
		x[inStir+i] = scaledLog(1 + 32*stir)
	}
	if f.kin.stir[1] >= stirred/4 {
		x[inWhenStirred] = f.kin.whenStirred.lift(prior)
		x[inCrowdWhenStirred] = 2 * scaledLog((p.crowd.whenStirred.hits+3)/(p.crowd.guessedWhenStirred.hits+3))
	}
}
