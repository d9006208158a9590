package forecast

import (
	"math/rand/v2"
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/policy/spes"
	"github.com/spes/spes/state/history"
)

var _ interface {
	policy.Policy
	policy.Keeper
	policy.Weigher
	policy.Linker
	policy.Sharer
} = (*Policy)(nil)

// Policy is the forecast policy.
type Policy struct {
	settings  Settings
	functions []*function // by ID, nil where there is none
	crowd     crowd
	// rules is the SPES policy, which names categories, finds links and deals with peers. It is
	// asked for a second opinion, and its own decisions are ignored.
	rules *spes.Policy
	// trust counts how often the second opinion was right, by its source.
	trust   map[string]*tally
	costs   budget.MeanCost
	learner *learner
	random  rand.PCG

	observed history.Slot // the latest
	// watched is the latest slot that was fully watched, and missed the latest that was not.
	watched, missed history.Slot
	decided         moment
	// estimated says that the scores for that moment rest on all that the policy has been told.
	estimated bool
	// learned spans the slots that the model has been trained on, and restored those of them that a
	// driver is about to observe a second time.
	learned, restored span
	savedAt           history.Slot
	// highExposure is the upper quartile of the functions' exposure rates, as of the slot surveyed.
	highExposure float32
	surveyed     history.Slot

	changes []policy.Change
}

type function struct {
	id        history.ID
	app       string
	name      string
	since     history.Slot
	cost      policy.Cost
	loaded    bool
	chance    float64 // in the slot last decided
	score     float64 // likewise
	hint      *hint   // the one that was given for that slot
	partsSeen int     // parts of a day

	expected           history.Slot // the latest slot that a peer announced
	adopted            bool         // a peer has offered a profile
	ruleHint, peerHint hint

	// These two hold only during Observe.
	calls     uint32
	irregular bool

	companions []companion
	kin        kin
	byQuiet    [quietBands]tally
	habits
}

// New returns a policy that knows no function yet. The settings must be valid.
func New(settings Settings) *Policy {
	rules := spes.Defaults()
	rules.HistorySlots = settings.HistorySlots
	return &Policy{
		settings: settings, rules: spes.New(rules), trust: map[string]*tally{}, learner: newLearner(startingNetwork()),
		observed: never, watched: never, missed: never, savedAt: never, decided: moment{slot: never},
		surveyed: never, highExposure: exposure{}.rate(1),
	}
}

// find returns nil for an id that was not added.
func (p *Policy) find(id history.ID) *function {
	if id < 0 || int(id) >= len(p.functions) {
		return nil
	}
	return p.functions[id]
}

// Add implements policy.Policy.
func (p *Policy) Add(id history.ID, added history.Function) {
	p.estimated = false
	p.rules.Add(id, added)
	for int(id) >= len(p.functions) {
		p.functions = append(p.functions, nil)
		p.crowd.lastCall = append(p.crowd.lastCall, never)
	}
	if p.functions[id] == nil {
		p.functions[id] = &function{id: id, name: added.Name, since: added.Since, expected: never}
		p.functions[id].last = added.Since - 1
	}
	p.functions[id].app = added.App
}

// Remove implements policy.Policy.
func (p *Policy) Remove(id history.ID) {
	f := p.find(id)
	if f == nil {
		return
	}
	p.estimated = false
	p.rules.Remove(id)
	p.costs.Replace(f.cost, policy.Cost{})
	p.crowd.forget(id)
	p.functions[id], p.crowd.lastCall[id] = nil, never
	for _, other := range p.functions {
		if other != nil {
			other.companions = slices.DeleteFunc(other.companions, func(c companion) bool { return c.id == id })
			other.kin.ties = slices.DeleteFunc(other.kin.ties, func(t tie) bool { return t.id == id })
		}
	}
}

// Weigh implements policy.Weigher.
func (p *Policy) Weigh(id history.ID, cost policy.Cost) {
	if f := p.find(id); f != nil {
		p.costs.Replace(f.cost, cost)
		f.cost, p.estimated = cost, false
	}
}
