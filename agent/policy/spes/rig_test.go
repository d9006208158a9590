package spes

import (
	"fmt"
	"testing"

	"github.com/spes/spes/state/history"
)

// epoch is where generated histories begin. Real slots are large numbers.
const epoch = history.Slot(29_000_003)

// caller gives a generated function's calls in each slot, counted from the epoch.
type caller func(at int) uint32

func when(called func(at int) bool) caller {
	return func(at int) uint32 {
		if called(at) {
			return 1
		}
		return 0
	}
}

func every(period int) caller { return when(func(at int) bool { return at%period == 0 }) }

// rig drives a policy over generated functions of one owner, and keeps the score.
type rig struct {
	testing.TB
	*Policy
	callers     []caller
	at          int
	loaded      []bool
	cold, waste []int
}

func newRig(t testing.TB, s Settings, callers ...caller) *rig {
	n := len(callers)
	r := &rig{TB: t, Policy: New(s), callers: callers, loaded: make([]bool, n), cold: make([]int, n), waste: make([]int, n)}
	for id := range callers {
		r.Add(history.ID(id), described(id))
	}
	return r
}

func described(id int) history.Function {
	return history.Function{Name: fmt.Sprintf("fn/%03d", id), Owner: "fn", Trigger: "http", Since: epoch}
}

func (r *rig) slot() history.Slot { return epoch + history.Slot(r.at) }

func (r *rig) frame() history.Frame {
	frame := history.Frame{Slot: r.slot()}
	for id, calls := range r.callers {
		if count := calls(r.at); count > 0 {
			frame.Calls = append(frame.Calls, history.Call{ID: history.ID(id), Count: count})
		}
	}
	return frame
}

func (r *rig) observe(frame history.Frame) {
	for _, call := range frame.Calls {
		r.loaded[call.ID] = true
	}
	r.Observe(frame)
	r.at++
}

// catchUp observes without deciding, as for training days.
func (r *rig) catchUp(until int) *rig {
	for r.at < until {
		r.observe(r.frame())
	}
	return r
}

func (r *rig) decide() {
	for _, change := range r.Decide(r.slot()) {
		if r.loaded[change.ID] == change.Load {
			r.Fatalf("slot %d: %+v changes nothing", r.at, change)
		}
		r.loaded[change.ID] = change.Load
	}
}

// run decides and observes, and scores only these slots.
func (r *rig) run(until int) *rig {
	clear(r.cold)
	clear(r.waste)
	for r.at < until {
		r.decide()
		frame := r.frame()
		for id, loaded := range r.loaded {
			if loaded {
				r.waste[id]++
			}
		}
		for _, call := range frame.Calls {
			if r.loaded[call.ID] {
				r.waste[call.ID]--
			} else {
				r.cold[call.ID]++
			}
		}
		r.observe(frame)
	}
	return r
}

func (r *rig) wantCategory(id history.ID, want category) {
	r.Helper()
	if got := r.Describe(id).Category; got != want.String() {
		r.Errorf("slot %d: function %d is %s, want %s: %q", r.at, id, got, want, r.Explain(id))
	}
}

// noise is a repeatable random number in [0, 1) for each seed and slot.
func noise(seed, at int) float64 {
	x := uint64(seed)<<32 + uint64(at) + 0x9e3779b97f4a7c15
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return float64((x^x>>31)>>11) / (1 << 53)
}

// random calls once in so many slots, on average.
func random(seed, slots int) caller {
	return when(func(at int) bool { return at >= 0 && noise(seed, at)*float64(slots) < 1 })
}

func after(leader caller, lag int) caller { return func(at int) uint32 { return leader(at - lag) } }

func silent(int) uint32 { return 0 }

// changing is one caller until a slot, and then another.
func changing(before caller, slot int, then caller) caller {
	return func(at int) uint32 {
		if at < slot {
			return before(at)
		}
		return then(at)
	}
}

// waiting calls in slot 0, and then after each of the waits, over and over.
func waiting(waits ...int) caller {
	cycle := []uint32{}
	for _, wait := range waits {
		cycle = append(append(cycle, 1), make([]uint32, wait)...)
	}
	return func(at int) uint32 { return cycle[at%len(cycle)] }
}

// bursts begins a burst at each call of starts.
func bursts(starts caller, slots int, calls uint32) caller {
	return func(at int) uint32 {
		for back := range slots {
			if starts(at-back) > 0 {
				return calls
			}
		}
		return 0
	}
}

func with(change func(*Settings)) Settings {
	s := Defaults()
	change(&s)
	return s
}

func sum(values []int) (total int) {
	for _, value := range values {
		total += value
	}
	return total
}
