package sizing

import (
	"cmp"
	"slices"

	"github.com/spes/spes/state/history"
)

// BusiestSlots is how many slots stand for the busiest times: a hundredth of a day.
const BusiestSlots = 15

// Peak finds the slots in which the most memory had to be awake. A function has to be in the slot of
// a call and in the next: beyond that, the planner takes its memory when another needs the room.
type Peak struct {
	// weights holds what a wake adds to each function's memory.
	weights map[history.ID]int64
	watched []history.Slot
	last    []history.ID
	// busiest is in descending order.
	busiest []crowd
}

type crowd struct {
	awake []history.ID
	bytes int64
}

// NewPeak counts only the functions that have a weight.
func NewPeak(weights map[history.ID]int64) *Peak { return &Peak{weights: weights} }

// Counts tells whether a function has a weight.
func (p *Peak) Counts(id history.ID) bool { return p.weights[id] > 0 }

// Observe takes the frames in order.
func (p *Peak) Observe(frame history.Frame) {
	var now crowd
	if n := len(p.watched); n > 0 && p.watched[n-1] == frame.Slot-1 {
		now.awake = p.last
	}
	p.last, p.watched = nil, append(p.watched, frame.Slot)
	for _, call := range frame.Calls {
		if p.Counts(call.ID) {
			p.last = append(p.last, call.ID)
		}
	}
	now.awake = append(now.awake, p.last...)
	slices.Sort(now.awake)
	now.awake = slices.Compact(now.awake)
	for _, id := range now.awake {
		now.bytes += p.weights[id]
	}
	at, _ := slices.BinarySearchFunc(p.busiest, now.bytes, func(c crowd, bytes int64) int { return cmp.Compare(bytes, c.bytes) })
	if p.busiest = slices.Insert(p.busiest, at, now); len(p.busiest) > BusiestSlots {
		p.busiest = p.busiest[:BusiestSlots]
	}
}

// Demand is what the history says of one function.
type Demand struct {
	// Slots counts those in which it was watched.
	Slots int
	// Together of the node's Functions are awake at the busiest times, on average.
	Together, Functions int
	// AwakeShare is the share of those times for which it must be provided: its own, or the node's if that is larger,
	// since the next peak may be made of other functions.
	AwakeShare float64
}

// Of returns the demand of a function that has existed since the given slot.
func (p *Peak) Of(id history.ID, since history.Slot) Demand {
	if !p.Counts(id) || len(p.busiest) == 0 {
		return Demand{}
	}
	var all, awake int64
	for _, weight := range p.weights {
		all += weight
	}
	var own, together int
	for _, c := range p.busiest {
		if awake, together = awake+c.bytes, together+len(c.awake); slices.Contains(c.awake, id) {
			own++
		}
	}
	before, _ := slices.BinarySearch(p.watched, since)
	slots := len(p.busiest)
	return Demand{
		Slots: len(p.watched) - before, Together: (together + slots - 1) / slots, Functions: len(p.weights),
		AwakeShare: max(float64(own), float64(awake)/float64(all)) / float64(slots),
	}
}
