package forecast

import (
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// Beside returns the policy that p would be at another threshold. It does no learning of its own,
// so a sweep takes one pass. A driver must make each call on p first, and then on the result.
func (p *Policy) Beside(threshold float64) policy.Policy {
	return &beside{Policy: p, functions: &p.functions, threshold: threshold}
}

type beside struct {
	policy.Policy
	functions *[]*function
	threshold float64
	loaded    []bool
	changes   []policy.Change
}

func (b *beside) Add(history.ID, history.Function) {
	b.loaded = append(b.loaded, make([]bool, len(*b.functions)-len(b.loaded))...)
}

func (b *beside) Remove(id history.ID) { b.loaded[id] = false }

func (b *beside) Observe(frame history.Frame) {
	for _, call := range frame.Calls {
		b.loaded[call.ID] = true
	}
}

func (b *beside) Decide(history.Slot) []policy.Change {
	b.changes = b.changes[:0]
	for id, f := range *b.functions {
		if f != nil && f.wanted(b.threshold) != b.loaded[id] {
			b.loaded[id] = !b.loaded[id]
			b.changes = append(b.changes, policy.Change{ID: f.id, Load: b.loaded[id]})
		}
	}
	return b.changes
}
