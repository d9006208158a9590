package budget

import (
	"fmt"
	"slices"

	"github.com/docker/go-units"

	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// Settings says how much memory the functions may hold, and what to do with the rest.
type Settings struct {
	// Bytes caps the sizes of the loaded functions. Zero is no cap. Pinned functions count
	// towards it, and stay loaded even when they alone exceed it.
	Bytes int64
	// KeepWarm keeps an idle function loaded until its memory is needed. With no cap, that is
	// until the driver calls Unload.
	KeepWarm bool
}

// Policy is a policy.Policy and a policy.Weigher. For the other optional interfaces, drivers ask
// the inner policy.
type Policy struct {
	inner     policy.Policy
	settings  Settings
	functions []function // by ID
	costs     MeanCost
	slot      history.Slot // the latest observed or decided
	// diverged says that the loaded set may differ from the inner policy's.
	diverged bool

	changes []policy.Change
	ranked  []candidate
}

type function struct {
	known     bool
	wanted    bool // loaded, as far as the inner policy knows
	loaded    bool // loaded, as far as the driver knows
	evicted   bool // by the driver, and neither called nor expected since
	calledNow bool // in the slot under way
	lastCall  history.Slot
	cost      policy.Cost
}

// New wraps a policy that has no functions yet.
func New(inner policy.Policy, settings Settings) *Policy {
	return &Policy{inner: inner, settings: settings}
}

// find returns nil for an id that was not added.
func (p *Policy) find(id history.ID) *function {
	if id < 0 || int(id) >= len(p.functions) || !p.functions[id].known {
		return nil
	}
	return &p.functions[id]
}

// Add implements policy.Policy.
func (p *Policy) Add(id history.ID, added history.Function) {
	p.inner.Add(id, added)
	if missing := int(id) + 1 - len(p.functions); missing > 0 {
		p.functions = append(p.functions, make([]function, missing)...)
	}
	p.functions[id].known = true
}

// Remove implements policy.Policy.
func (p *Policy) Remove(id history.ID) {
	p.inner.Remove(id)
	if f := p.find(id); f != nil {
		p.costs.Replace(f.cost, policy.Cost{})
		*f = function{}
	}
}

// Weigh records a function's cost, and passes it on to an inner policy.Weigher.
func (p *Policy) Weigh(id history.ID, cost policy.Cost) {
	f := p.find(id)
	if f == nil {
		return
	}
	p.costs.Replace(f.cost, cost)
	f.cost = cost
	p.diverged = p.diverged || cost.Pinned
	if weigher, ok := p.inner.(policy.Weigher); ok {
		weigher.Weigh(id, cost)
	}
}

// Observe implements policy.Policy.
func (p *Policy) Observe(frame history.Frame) {
	p.inner.Observe(frame)
	p.slot = frame.Slot
	for _, call := range frame.Calls {
		if f := p.find(call.ID); f != nil {
			f.wanted, f.loaded, f.evicted, f.calledNow, f.lastCall = true, true, false, false, frame.Slot
		}
	}
}

// Unload records that the driver evicted a function. Unless pinned, it is not loaded again before
// its next call, its next predicted call, or a new preload by the inner policy: loading it at once
// would undo the eviction.
func (p *Policy) Unload(id history.ID) {
	if f := p.find(id); f != nil {
		f.loaded, f.evicted = false, true
		p.diverged = true
	}
}

// Decide implements policy.Policy. Under a cap, unloads come first and loads follow, the worthiest
// first, so a driver that applies the changes in order does not overshoot.
func (p *Policy) Decide(slot history.Slot) []policy.Change {
	p.slot = slot
	wishes := p.inner.Decide(slot)
	plain := p.settings == Settings{} && !p.diverged
	for _, wish := range wishes {
		if f := p.find(wish.ID); f != nil {
			f.wanted = wish.Load
			f.evicted = f.evicted && !wish.Load
			if plain {
				f.loaded = wish.Load
			}
		}
	}
	if plain {
		return wishes
	}

	p.changes, p.ranked, p.diverged = p.changes[:0], p.ranked[:0], false
	var size int64
	for i := range p.functions {
		id, f := history.ID(i), &p.functions[i]
		if f.evicted && (f.cost.Pinned || f.wanted && p.inner.Describe(id).NextCall == slot) {
			f.evicted = false
		}
		p.diverged = p.diverged || f.cost.Pinned || f.evicted && f.wanted
		if f.cost.Pinned || f.wanted && !f.evicted || f.loaded && p.lingers(f) {
			p.ranked = append(p.ranked, candidate{id: id})
			size += p.size(id)
		} else {
			p.set(id, false)
		}
	}
	if p.settings.Bytes > 0 {
		p.rank(p.ranked)
		if size > p.settings.Bytes {
			p.trim()
		}
	}
	for _, c := range p.ranked {
		p.set(c.id, true)
	}
	return p.changes
}

// lingers says whether a function stays loaded after the inner policy lets it go. Under a cap a
// raised priority does that, or it would mean nothing to a policy that ignores costs.
func (p *Policy) lingers(f *function) bool {
	return p.settings.KeepWarm || p.settings.Bytes > 0 && f.cost.Priority > 0
}

// trim drops the ranked functions that do not fit beside worthier ones.
func (p *Policy) trim() {
	claims := make([]planner.Claim, len(p.ranked))
	for at, c := range p.ranked {
		claims[at] = planner.Claim{WorkingSet: p.size(c.id), Whole: p.size(c.id), Value: p.value(c.id), Firm: p.functions[c.id].cost.Pinned}
	}
	fitting := p.ranked[:0]
	for at, grant := range planner.Allot([]int64{p.settings.Bytes}, claims) {
		if grant.Fits {
			fitting = append(fitting, p.ranked[at])
		} else {
			p.set(p.ranked[at].id, false)
		}
	}
	p.ranked = fitting
}

func (p *Policy) set(id history.ID, load bool) {
	if f := &p.functions[id]; f.loaded != load {
		f.loaded = load
		p.changes = append(p.changes, policy.Change{ID: id, Load: load})
	}
}

// Describe implements policy.Policy.
func (p *Policy) Describe(id history.ID) policy.Description { return p.inner.Describe(id) }

// Explain adds to the inner policy's account wherever its wish is overruled.
func (p *Policy) Explain(id history.ID) []string {
	lines := slices.Clip(p.inner.Explain(id))
	switch f := p.find(id); {
	case f == nil:
	case f.cost.Pinned:
		return append(lines, "It is pinned, so it is always loaded.")
	case f.evicted && f.wanted:
		return append(lines, "It was evicted, and stays unloaded until its next call or predicted call.")
	case f.wanted && !f.loaded:
		return append(lines, fmt.Sprintf(
			"The policy would load it, but its %s do not fit in the budget of %s beside functions that are worth more.",
			units.BytesSize(float64(p.size(id))), units.BytesSize(float64(p.settings.Bytes))))
	case f.loaded && !f.wanted:
		return append(lines, "The policy would unload it, but it is kept warm until its memory is needed.")
	}
	return lines
}
