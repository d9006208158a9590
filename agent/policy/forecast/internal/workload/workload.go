// Package workload owns the generated traffic on which the forecast policy's starting model is
// trained and the policy is tested. The same seed gives the same traffic. Slots are minutes.
package workload

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"

	"github.com/spes/spes/state/history"
)

// Day is a day's number of slots.
const Day = 1440

// Trace is a node's traffic, with a frame for every slot from zero on.
type Trace struct {
	Functions []history.Function
	Frames    []history.Frame
}

// Shape adds about so many functions of one kind to a node.
type Shape func(n *Node, functions int)

// Generate returns the traffic of a node that has so many functions of each shape.
func Generate(seed uint64, days, functions int, shapes ...Shape) Trace {
	n := &Node{Rand: rand.New(rand.NewPCG(seed, 0)), end: float64(days * Day), manner: Manner{1, 1, 1}}
	n.noon = n.between(0, Day)
	n.Frames = make([]history.Frame, days*Day)
	for _, shape := range shapes {
		shape(n, functions)
	}
	for slot := range n.Frames {
		n.Frames[slot].Slot = history.Slot(slot)
		slices.SortFunc(n.Frames[slot].Calls, func(a, b history.Call) int { return int(a.ID - b.ID) })
	}
	return n.Trace
}

// Node is a trace under construction.
type Node struct {
	*rand.Rand
	Trace
	end, noon float64
	manner    Manner
}

// Manner scales how all the people on a node work. Each factor is 1 by default.
type Manner struct {
	// Pause scales the time between two actions, and Length the number of them in a session.
	Pause, Length float64
	// Calls is how many calls one action makes, on average.
	Calls float64
}

// Of returns the shape, in this manner.
func (m Manner) Of(shape Shape) Shape {
	return func(n *Node, functions int) {
		usual := n.manner
		n.manner = m
		shape(n, functions)
		n.manner = usual
	}
}

// pause draws the minutes between two actions.
func (n *Node) pause(median, sigma float64) float64 {
	return n.manner.Pause * n.logNormal(median, sigma)
}

// stamina draws one session's chance of going on after each action.
func (n *Node) stamina(median, sigma float64) float64 {
	return 1 - 1/(1+n.manner.Length*n.logNormal(median, sigma))
}

func (n *Node) function() history.ID {
	name := fmt.Sprintf("f%03d", len(n.Functions))
	n.Functions = append(n.Functions, history.Function{Name: name, App: name, Owner: name})
	return history.ID(len(n.Functions) - 1)
}

func (n *Node) call(id history.ID, minute float64) {
	if minute < 0 || minute >= n.end {
		return
	}
	count := uint32(1)
	for n.manner.Calls > 1 && !n.chance(1/n.manner.Calls) {
		count++
	}
	calls := &n.Frames[int(minute)].Calls
	if i := slices.IndexFunc(*calls, func(c history.Call) bool { return c.ID == id }); i >= 0 {
		(*calls)[i].Count += count
		return
	}
	*calls = append(*calls, history.Call{ID: id, Count: count})
}

func (n *Node) between(low, high float64) float64 { return low + (high-low)*n.Float64() }

// spread draws evenly on a logarithmic scale.
func (n *Node) spread(low, high float64) float64 { return low * math.Pow(high/low, n.Float64()) }

func (n *Node) logNormal(median, sigma float64) float64 {
	return median * math.Exp(sigma*n.NormFloat64())
}

func (n *Node) chance(p float64) bool { return n.Float64() < p }

// arrivals returns the minutes at which a person turns up, about so often a day: mostly in the
// daytime, less at weekends, and more on some days than on others.
func (n *Node) arrivals(perDay float64) (minutes []float64) {
	noon, width := n.noon+90*n.NormFloat64(), n.between(120, 330)
	moodiness, mood := n.between(0.3, 1.3), n.NormFloat64()
	for day := -1; float64(day*Day) < n.end; day++ {
		mood = 0.7*mood + 0.71*n.NormFloat64()
		rate := 1.25 * perDay * math.Exp(moodiness*mood-moodiness*moodiness/2)
		if day%7 >= 5 {
			rate *= 0.3
		}
		for t := n.ExpFloat64(); t < rate; t += n.ExpFloat64() {
			minutes = append(minutes, float64(day*Day)+noon+width*n.NormFloat64())
		}
	}
	return minutes
}

// WatchFromFirstCalls makes each function unknown before its first call, as it is in an event log.
func (t Trace) WatchFromFirstCalls() {
	for i := range t.Functions {
		t.Functions[i].Since = history.Slot(len(t.Frames))
	}
	for _, frame := range slices.Backward(t.Frames) {
		for _, call := range frame.Calls {
			t.Functions[call.ID].Since = frame.Slot
		}
	}
}
