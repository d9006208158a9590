package forecast

import (
	"math/bits"
)

// The network's inputs. Those from inBand on are lifts, for which zero means no evidence either
// way. A change to their meaning or order needs a new modelVersion, and go generate.
const (
	inOne = iota
	inRate
	inEvidence
	inWatched
	inAge
	inUnsure
	inLastGap
	inGapBefore
	inSurvivors
	inBandSeen
	inSession
	inSessionLength
	inVolume
	inQuiet
	inPace
	inSessionAge
	inPause
	inOddRate
	inOddLately
	inOverdue

	inBand
	inCrowdBand
	inNovices
	inWideBand
	inStageFollowed
	inExactAge
	inAgeBefore
	inAgeAfter
	inGapExact
	inGapNear
	inGapAlike

	inAverages // one for each horizon
	_
	_
	_
	_

	inFifth
	inQuarterPhase
	inPhase
	inPhaseBefore
	inPhaseAfter
	inCycles

	inMinute
	inMinuteLately
	inMinutesBefore
	inMinutesAfter
	inWeekAgo
	inQuarter
	inHourBefore
	inHourAfter
	inOpenings
	inCrowdHour

	inCrowdAverages // one for each of crowdHorizons
	_
	_
	inByQuiet
	inCompanion
	inCompanions
	inCompanionAge
	inStir // one for each of stirHorizons
	_
	_
	inWhenStirred
	inCrowdWhenStirred

	inputCount // a multiple of four
)

type inputs [inputCount]float32

// gather fills in the inputs for a function in a slot that is not yet recorded.
func (p *Policy) gather(x *inputs, f *function, now *moment) {
	prior, age := f.odds(), f.age(now.slot)
	*x = inputs{
		inOne:           1,
		inRate:          scaledLog(prior)/2 + 0.75,
		inEvidence:      scaledLog(f.overall.hits+0.25)/2 - 0.5,
		inWatched:       scaledLog((f.overall.seen+1)/rateMemory) / 2,
		inAge:           scaledLog(float32(age)) - 1,
		inUnsure:        indicator(!p.waitWatched(f)),
		inLastGap:       scaledLog(float32(f.gaps.lengths[0])+1)/2 - 0.5,
		inGapBefore:     scaledLog(float32(f.gaps.lengths[1])+1)/2 - 0.5,
		inSession:       scaledLog(float32(f.session)+1) * indicator(age <= sessionPause),
		inSessionLength: scaledLog((f.sessions.seen+2)/(f.sessions.hits+1)) / 2,
		inVolume:        scaledLog(float32(min(max(f.volume, 1), 64))) * indicator(age <= sessionPause),
	}
	if f.called {
		p.gatherAge(x, f, now, prior)
	}
	rate := prior / (1 + prior)
	for i, average := range &f.averages {
		floor := 0.03/horizons[i] + rate/16
		x[inAverages+i] = scaledLog((average + floor) / (rate + floor))
	}
	gatherCycle(x, &f.habits, now.phase, prior)
	gatherDay(x, f, now, prior)
	p.gatherCrowd(x, f, now, prior)
	p.gatherKin(x, f, prior)
}

func (p *Policy) gatherAge(x *inputs, f *function, now *moment, prior float32) {
	slot, age := now.slot, f.age(now.slot)
	// A function with little history of its own is taken to be like the others on its node.
	usual := p.crowd.byBand[f.stage()][band(age)].odds(0.3 / float32(age))
	inBandTally := f.byBand[band(age)]
	odds := inBandTally.odds(usual)
	x[inCrowdBand] = scaledLog(usual/prior) / 2
	x[inBand] = scaledLog(odds / prior)
	x[inBandSeen] = scaledLog(inBandTally.seen*usual+1) / 2
	x[inWideBand] = wideLift(&f.byBand, band(age))
	if f.novice() {
		x[inNovices] = wideLift(&p.crowd.novices, band(age))
	}
	x[inOverdue] = scaledLog(1+2*f.overdue) / 2
	if age <= sessionPause {
		x[inPace] = f.pace
		x[inSessionAge] = scaledLog(float32(min(max(f.last-f.opened, 0), maxAge)+1)) / 2
		x[inPause] = scaledLog(float32(f.pause)/256) / 2
		x[inStageFollowed] = f.followed[f.stage()].lift(1) * 2
	} else {
		x[inOpenings] = scaledLog(f.openingOdds(now, odds) / odds)
	}
	if age <= exactAges {
		x[inExactAge] = f.byAge[age].lift(odds)
		x[inAgeBefore] = f.byAge[age-1].lift(odds)
		x[inAgeAfter] = f.byAge[age+1].lift(odds)
	}
	x[inOddRate] = scaledLog((f.oddities.at(slot)+0.5)/(f.overall.seen+50))/2 + 1
	if f.oddities.count > 0 {
		x[inOddLately] = scaledLog(1+256/float32(max(slot-f.oddities.last, 1))) / 2
	}
	evidence := f.gaps.at(age)
	x[inSurvivors] = scaledLog((evidence.exact.seen + 0.25) / 4)
	x[inGapExact] = evidence.exact.sharpLift(odds)
	x[inGapNear] = evidence.near.sharpLift(odds)
	x[inGapAlike] = evidence.alike.sharpLift(odds)
}

// sharpLift is lift for a tally of a few slots, in which one call already tells much.
func (t tally) sharpLift(prior float32) float32 {
	rate := prior / (1 + prior)
	return scaledLog((t.hits+rate)/(max(t.seen-t.hits, 0)+1-rate+1e-3)/prior) / 2
}

func gatherCycle(x *inputs, h *habits, phase int, prior float32) {
	x[inFifth] = h.byFifth[phase%5].lift(prior)
	var quarterly tally
	for i := phase % 15; i < cycleSlots; i += 15 {
		quarterly = quarterly.plus(h.byPhase[i])
	}
	x[inQuarterPhase] = quarterly.lift(prior)
	x[inPhase] = h.byPhase[phase].lift(prior)
	x[inPhaseBefore] = h.byPhase[(phase+cycleSlots-1)%cycleSlots].lift(prior)
	x[inPhaseAfter] = h.byPhase[(phase+1)%cycleSlots].lift(prior)
	// Reversed, the bits read as an average in which each cycle counts twice the one before.
	x[inCycles] = scaledLog(1+float32(bits.Reverse8(h.cycles[phase]))/8) * 0.8
}

func gatherDay(x *inputs, f *function, now *moment, prior float32) {
	const lately, weekAgo = 0b11, 1 << 6
	watched := uint16(1)<<min(f.partsSeen/now.parts, 14) - 1
	x[inMinute] = f.daily(now, 0, 0, watched).sharpLift(prior)
	x[inMinuteLately] = f.daily(now, 0, 0, watched&lately).hits / 2
	x[inMinutesBefore] = f.daily(now, -3, -1, watched).sharpLift(prior)
	x[inMinutesAfter] = f.daily(now, 1, 3, watched).sharpLift(prior)
	x[inWeekAgo] = f.daily(now, -1, 1, watched&weekAgo).lift(prior)
	x[inQuarter] = f.byQuarter[now.quarter].lift(prior)
	x[inHourBefore] = quarters(&f.byQuarter, now, -4, -1).lift(prior)
	x[inHourAfter] = quarters(&f.byQuarter, now, 1, 4).lift(prior)
}

func (p *Policy) gatherCrowd(x *inputs, f *function, now *moment, prior float32) {
	c := &p.crowd
	usual := (c.overall.hits + 1) / (c.overall.seen + 10)
	hour := quarters(&c.byQuarter, now, -2, 2)
	x[inCrowdHour] = scaledLog((hour.hits + 2) / (hour.seen*usual + 2))
	for i, average := range c.averages {
		floor := 0.3 / crowdHorizons[i]
		x[inCrowdAverages+i] = scaledLog((average + floor) / (usual + floor))
	}
	quiet := c.quiet(f.id, now.slot)
	x[inQuiet] = scaledLog(float32(min(quiet, 256))) / 2
	if f.age(now.slot) >= settledAge {
		x[inByQuiet] = f.byQuiet[quietBand(quiet)].lift(prior)
		leader, strongest, sum := p.strongestCompanion(f, now.slot, prior)
		x[inCompanions] = sum / 3
		if strongest.hits > 0 {
			x[inCompanion] = strongest.lift(prior)
			x[inCompanionAge] = scaledLog(2 * looseSlots / float32(max(now.slot-c.lastCall[leader], 1)))
		}
	}
}

const quietBands = 7

func quietBand(quiet int) int { return min(bits.Len(uint(quiet))-1, quietBands-1) }
