package forecast

import (
	"math/bits"
	"time"

	"github.com/spes/spes/state/history"
)

const (
	// cycleSlots is an hour of one-minute slots, and a multiple of most timers' periods.
	cycleSlots = 60
	// A day has at most dayParts parts, which are minutes unless slots are longer.
	dayParts       = 1440
	dayQuarters    = 96
	dayHours       = 24
	noviceSessions = 6
	// sessionPause is the longest gap within a session.
	sessionPause = 30
	// restSlots is the silence after which the time of day tells more than the idle age.
	restSlots      = 180
	stages         = 3
	constantStreak = 100
	// rateMemory is how many slots the overall rate remembers.
	rateMemory = 10000
)

// horizons are the lengths, in slots, of the moving averages.
var horizons = [...]float32{3, 10, 40, 180, 1000}

// moment is a slot's place in the cycle and in the day.
type moment struct {
	slot          history.Slot
	phase         int
	part, quarter int
	parts         int  // in a day
	opensPart     bool // false for the later slots of a minute
}

func momentOf(slot history.Slot, length time.Duration) moment {
	const day = 24 * time.Hour
	part := max(length, time.Minute)
	clock := (time.Duration(slot)*length%day + day) % day
	return moment{
		slot:      slot,
		phase:     int(slot%cycleSlots+cycleSlots) % cycleSlots,
		part:      int(clock / part),
		parts:     int((day + part - 1) / part),
		opensPart: clock%part < length,
		quarter:   int(clock / (day / dayQuarters)),
	}
}

// habits is all that is remembered of one function's calls. Its size is fixed.
type habits struct {
	overall  tally
	last     history.Slot // of the latest call, or just before the function was first watched
	called   bool         // ever
	volume   uint32       // calls in the latest active slot
	session  int          // active slots since the last pause
	sessions tally        // active slots, and those of them that opened a session
	// followed counts, by stage, the active slots that the session outlived.
	followed [stages]tally
	pace     float32      // moving average of the scaled logarithm of the gaps within sessions
	streak   int          // consecutive active slots, up to the latest
	opened   history.Slot // the latest session's first slot
	pause    int          // the gap before it
	exposure exposure
	oddities oddities
	// overdue is how many active slots the times of day since the latest call usually bring. It tells
	// a night's silence from one that means the function is out of use.
	overdue  float32
	averages [len(horizons)]float32
	gaps     gaps

	byBand    [ageBands]tally
	byAge     [exactAges + 2]tally
	byFifth   [5]tally
	byPhase   [cycleSlots]tally
	byQuarter [dayQuarters]tally
	openings  [dayHours]tally // the slots outside a session
	// cycles and days hold a bit for each of the latest visits to a phase, and to a part of the day.
	cycles [cycleSlots]uint8
	days   [dayParts]uint16
}

// oddities counts the calls that came at an unusual idle age. They tell a timer that sometimes
// slips, or that people also call, from one that never does.
type oddities struct {
	count float32 // as of last, and fading with rateMemory
	last  history.Slot
}

func (o *oddities) at(slot history.Slot) float32 {
	return o.count / (1 + float32(max(slot-o.last, 0))/rateMemory)
}

func (o *oddities) note(slot history.Slot) { o.count, o.last = o.at(slot)+1, slot }

// age is how many slots the given one lies after the latest call.
func (h *habits) age(slot history.Slot) int { return int(min(max(slot-h.last, 1), maxAge)) }

// odds are the overall odds of a call in a slot.
func (h *habits) odds() float32 {
	return (h.overall.hits + 0.3) / (max(h.overall.seen-h.overall.hits, 0) + 3)
}

// record counts a fully watched slot. Unless the whole wait before it was watched too, it says
// nothing about idle ages.
func (h *habits) record(now *moment, calls uint32, waitWatched bool) {
	hit := indicator(calls > 0)
	h.overall.add(hit, rateMemory)
	for i, horizon := range &horizons {
		h.averages[i] = flush(h.averages[i] + (hit-h.averages[i])*(1/horizon))
	}
	h.byFifth[now.phase%5].add(hit, 300)
	h.byPhase[now.phase].add(hit, 100)
	h.overdue += h.byQuarter[now.quarter].hits / (h.byQuarter[now.quarter].seen + 15)
	h.byQuarter[now.quarter].add(hit, 150)
	if h.age(now.slot) > sessionPause {
		h.openings[now.quarter/4].add(hit, 600)
	}
	h.cycles[now.phase] = h.cycles[now.phase]<<1 | uint8(hit)
	if now.opensPart {
		h.days[now.part] <<= 1
	}
	h.days[now.part] |= uint16(hit)

	if waitWatched {
		age := h.age(now.slot)
		h.byBand[band(age)].add(hit, float32(200+20*age))
		if age <= exactAges {
			h.byAge[age].add(hit, 200)
		}
		if calls > 0 {
			h.gaps.add(age)
		}
	}
}

// call notes a call, in any kind of slot. Unless the wait before it was watched, its length is not learned.
func (h *habits) call(slot history.Slot, calls uint32, waitWatched bool) {
	opens := !h.called || h.age(slot) > sessionPause
	if waitWatched {
		h.followed[h.stage()].add(indicator(!opens), 50)
	}
	if opens {
		h.session, h.opened, h.pause = 0, slot, h.age(slot)
	} else if waitWatched {
		h.pace += (scaledLog(float32(h.age(slot))) - 0.25 - h.pace) / min(h.sessions.seen-h.sessions.hits+2, 16)
	}
	if h.age(slot) > 1 {
		h.streak = 0
	}
	h.streak = min(h.streak+1, constantStreak)
	h.exposure.cold += indicator(!h.called || h.age(slot) > plainKeepAlive)
	h.exposure.calls += float32(calls)
	h.sessions.add(indicator(opens), 200)
	h.session = min(h.session+1, 1000)
	h.last, h.called, h.volume, h.overdue = slot, true, calls, 0
}

// stage tells the first active slot of a session from the next two, and from the rest.
func (h *habits) stage() int { return min(h.session/2, stages-1) }

// novice says that the function has had too few sessions to be judged by them.
func (h *habits) novice() bool { return h.sessions.hits <= noviceSessions }

// openingOdds estimates the odds that a session begins at this time of day: from this hour, and
// where that tells little, from the hours beside it, the nearer counting for more.
func (h *habits) openingOdds(now *moment, prior float32) float32 {
	hour, late := now.quarter/4, (float32(now.quarter%4)+0.5)/4
	before, after := h.openings[(hour+dayHours-1)%dayHours], h.openings[(hour+1)%dayHours]
	around := h.openings[hour].plus(before.times(1 - late)).plus(after.times(late))
	return h.openings[hour].times(0.5).odds(around.odds(prior))
}

// resumption is the least chance for a function that has been silent for hours, at a time of day when
// it is usually at work. Such calls are too few for the network to heed. Each of the three rates
// rules out a look-alike: long sessions, the eve of the working day, and a daily timer.
func (h *habits) resumption(now *moment) float64 {
	if !h.called || h.age(now.slot) <= restSlots {
		return 0
	}
	rate := func(t tally) float32 { return max(t.hits-1, 0) / (t.seen + 15) }
	usual := min(rate(h.openings[now.quarter/4]), rate(h.byQuarter[now.quarter]), rate(quarters(&h.byQuarter, now, 1, 4)))
	return float64(usual / (1 + h.overdue*h.overdue/4))
}

// constant says that the function has been called in every slot for so long that there is nothing
// to estimate.
func (h *habits) constant(slot history.Slot) bool {
	return h.streak == constantStreak && h.age(slot) == 1
}

// wideLift compares the calls in the bands around one with what a chance that falls as 1/age gives.
// It needs fewer calls than a single band does.
func wideLift(byBand *[ageBands]tally, middle int) float32 {
	hits, expected := float32(1), float32(1)
	for b := max(middle-2, 0); b <= min(middle+2, ageBands-1); b++ {
		hits += byBand[b].hits
		expected += byBand[b].seen * 0.5 / float32((2+b&1)<<(b/2))
	}
	return 2 * scaledLog(hits/expected)
}

// daily tallies the calls of earlier days in the parts from first to last, counted from now. Days
// holds a bit for each day that counts: the lowest is yesterday.
func (h *habits) daily(now *moment, first, last int, days uint16) (t tally) {
	hits := 0
	for offset := first; offset <= last; offset++ {
		part := now.part + offset
		if part < 0 || part >= now.parts {
			part = (part%now.parts + now.parts) % now.parts
		}
		visits := h.days[part]
		if offset < 0 || offset == 0 && !now.opensPart {
			visits >>= 1 // today's
		}
		hits += bits.OnesCount16(visits & days)
	}
	return tally{float32(hits), float32((last - first + 1) * bits.OnesCount16(days))}
}

// quarters tallies the quarters of an hour from first to last, counted from now.
func quarters(all *[dayQuarters]tally, now *moment, first, last int) (t tally) {
	for offset := first; offset <= last; offset++ {
		t = t.plus(all[(now.quarter+offset+dayQuarters)%dayQuarters])
	}
	return t
}
