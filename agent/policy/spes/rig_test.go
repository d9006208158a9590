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
