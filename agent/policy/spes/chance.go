package spes

import (
	"math/bits"

	"github.com/spes/spes/state/history"
)

const (
	// Waits of up to 2^exactBits slots have a class each. From there each doubling has half as many.
	exactBits, waitClasses = 3, 52
	// The counts are halved after each halvedEvery waits, so that they follow a change.
	halvedEvery = 128
	// rateSlots is how far back a guess looks for a function's rate of calls. It counts for guessSlots of evidence.
	rateSlots, guessSlots = 60, 3
)

// trust is a guess at how often each category's predictions come true.
var trust = [...]float64{
	unknown: 0.2, alwaysWarm: 1, regular: 0.95, approRegular: 0.6, dense: 0.5, successive: 0.2,
	pulsed: 0.2, correlated: 0.7, possible: 0.2, newlyPossible: 0.2,
}

// waitCounts has a function's waits by their length. A call in the slot after another ends a wait of zero.
type waitCounts struct {
	added   uint8
	byClass [waitClasses]float32
}

func classOf(wait int) (class, width int) {
	shift := max(0, bits.Len(uint(wait))-exactBits)
	return min(shift<<(exactBits-1)+wait>>shift, waitClasses-1), 1 << shift
}

// add counts a run of calls and the wait that followed it.
func (c *waitCounts) add(run history.Run, wait int) {
	class, _ := classOf(wait)
	c.byClass[0] += float32(run.Slots - 1)
	c.byClass[class]++
	if c.added++; c.added%halvedEvery == 0 {
		for class := range c.byClass {
			c.byClass[class] /= 2
		}
	}
}

// after tells how many calls came after about so many idle slots, and in how many slots one could have.
// If a wait of that class is predicted, they are all put down to that one. Otherwise predicted is negative.
func (c *waitCounts) after(last history.Run, idle, predicted int) (calls, slots float64) {
	class, width := classOf(idle)
	if calls = float64(c.byClass[class]); idle == 0 {
		calls += float64(last.Slots - 1)
	}
	var longer float64
	for _, count := range c.byClass[class+1:] {
		longer += float64(count)
	}
	switch {
	case predicted == idle:
		return calls, calls + longer
	case predicted/width == idle/width && predicted > idle:
		return 0, calls + longer
	}
	return calls, calls*float64(width+1)/2 + longer*float64(width) + float64(idle%width)
}

// chance is how often the function has been called after being idle for as long as now. Until its own
// waits tell, it goes by the predicted call, by recency or by the recent rate.
func (p *Policy) chance(id history.ID, nextCall history.Slot) (guess float64) {
	series, k, ahead := &p.functions[id].series, p.knowledge[id], max(0, int(nextCall-p.now))
	if nextCall != 0 && ahead == 0 {
		guess = trust[k.inForce().Category]
	}
	last := series.Latest()
	if last.Slots == 0 {
		return guess
	}
	idle, since, predicted := p.timeline.WatchedSince(last.Last+1), p.timeline.Back(rateSlots), -1
	if nextCall != 0 {
		predicted = idle + ahead
	}
	// A slot that was watched only in part counts as active, but not as watched.
	rate := min(1, float64(series.Active(since))/float64(1+p.timeline.WatchedSince(since)))
	guess = max(guess, rate, float64(last.Slots)/float64(last.Slots+2)/float64(1+idle))
	calls, slots := k.waits.after(last, idle, predicted)
	return (calls + guessSlots*guess) / (slots + guessSlots)
}
