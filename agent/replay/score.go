package replay

import (
	"cmp"
	"maps"
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// Result is one policy's score at one setting. The package comment defines each figure.
type Result struct {
	Policy  string `json:"policy"`
	Setting string `json:"setting,omitempty"`
	Tally
	CSRP50     float64 `json:"csr_p50"`
	CSRP90     float64 `json:"csr_p90"`
	NeverCold  float64 `json:"never_cold"`
	AlwaysCold float64 `json:"always_cold"`
	MeanMemory float64 `json:"mean_memory"`
	EMCR       float64 `json:"emcr"`
	// HeldBytes is the mean memory of the whole node, by the model that the verdict states.
	HeldBytes float64 `json:"held_bytes"`
	// The other figures in bytes are set only when the functions have sizes.
	MeanMemoryBytes  float64    `json:"mean_memory_bytes,omitempty"`
	MeanWastedBytes  float64    `json:"mean_wasted_bytes,omitempty"`
	PeakPlannedBytes int64      `json:"peak_planned_bytes,omitempty"`
	DecisionSeconds  float64    `json:"decision_seconds"`
	Categories       []Category `json:"categories"`

	// rates holds the cold-start rates of the invoked functions, sorted.
	rates []float64
}

// Tally is the score of a set of functions.
type Tally struct {
	Functions        int     `json:"functions"`
	Invocations      int64   `json:"invocations"`
	ColdStarts       int64   `json:"cold_starts"`
	WastedMemoryTime int64   `json:"wasted_memory_time"`
	CSRP75           float64 `json:"csr_p75"`
}

// Category is the score of the functions that a policy put in one category at the trace's end.
type Category struct {
	Name string `json:"category"`
	Tally
}

// account is one function's score.
type account struct {
	invocations int64
	warm, cold  int32
	// held counts the scored slots that it began loaded, before those from since on.
	held, since int32
}

// scoreboard follows the loaded set, with work in proportion to the calls and the changes.
type scoreboard struct {
	accounts []account
	// A pinned function is loaded whatever is decided.
	loaded, pinned []bool
	costs          []policy.Cost
	// slots counts the scored slots so far.
	slots       int32
	bytes, peak int64
}

func newScoreboard(pinned []bool, costs []policy.Cost) *scoreboard {
	b := &scoreboard{accounts: make([]account, len(pinned)), loaded: make([]bool, len(pinned)), pinned: pinned, costs: costs}
	for id, loaded := range pinned {
		b.set(history.ID(id), loaded)
	}
	return b
}

func (b *scoreboard) size(id history.ID) int64 {
	if b.costs == nil {
		return 0
	}
	return b.costs[id].Bytes
}

func (b *scoreboard) set(id history.ID, loaded bool) {
	if b.loaded[id] == loaded {
		return
	}
	b.loaded[id] = loaded
	if a := &b.accounts[id]; loaded {
		a.since = b.slots
		b.bytes += b.size(id)
	} else {
		a.held += b.slots - a.since
		b.bytes -= b.size(id)
	}
}

func (b *scoreboard) apply(changes []policy.Change) {
	for _, change := range changes {
		b.set(change.ID, change.Load || b.pinned[change.ID])
	}
}

func (b *scoreboard) observe(frame history.Frame, scored bool) {
	if scored {
		b.slots++
		b.peak = max(b.peak, b.bytes)
		for _, call := range frame.Calls {
			a := &b.accounts[call.ID]
			a.invocations += int64(call.Count)
			if b.loaded[call.ID] {
				a.warm++
			} else {
				a.cold++
			}
		}
	}
	for _, call := range frame.Calls {
		if !b.loaded[call.ID] {
			b.set(call.ID, true)
		}
	}
}

// warmSlots returns the scored slots in which a function was loaded or called, once result has run.
func (b *scoreboard) warmSlots(id history.ID) int {
	return int(b.accounts[id].held + b.accounts[id].cold)
}

// result closes the accounts of the functions that appeared.
func (b *scoreboard) result(functions int, categoryOf func(history.ID) string) Result {
	type group struct {
		Tally
		rates []float64
	}
	var (
		r                           Result
		all                         group
		busy, neverCold, alwaysCold float64
		groups                      = map[string]*group{}
		slots                       = float64(b.slots)
	)
	for id := range history.ID(functions) {
		b.set(id, false)
		a, category := b.accounts[id], categoryOf(id)
		if groups[category] == nil {
			groups[category] = &group{}
		}
		for _, g := range []*group{&all, groups[category]} {
			g.Functions++
			g.Invocations += a.invocations
			g.ColdStarts += int64(a.cold)
			g.WastedMemoryTime += int64(a.held - a.warm)
			if a.invocations > 0 {
				g.rates = append(g.rates, float64(a.cold)/float64(a.invocations))
			}
		}
		switch {
		case a.invocations == 0:
		case a.cold == 0:
			neverCold++
		case int64(a.cold) == a.invocations:
			alwaysCold++
		}
		busy += float64(a.warm + a.cold)
		r.MeanMemoryBytes += float64(b.size(id)) * float64(a.held+a.cold) / slots
		r.MeanWastedBytes += float64(b.size(id)) * float64(a.held-a.warm) / slots
	}
	for _, g := range append(slices.Collect(maps.Values(groups)), &all) {
		slices.Sort(g.rates)
		g.CSRP75 = quantile(g.rates, 0.75)
	}
	r.Categories = make([]Category, 0, len(groups))
	for name, g := range groups {
		r.Categories = append(r.Categories, Category{name, g.Tally})
	}
	slices.SortFunc(r.Categories, func(a, b Category) int {
		return cmp.Or(cmp.Compare(b.Functions, a.Functions), cmp.Compare(a.Name, b.Name))
	})
	invoked, resident := float64(len(all.rates)), busy+float64(all.WastedMemoryTime)
	r.Tally, r.rates, r.PeakPlannedBytes = all.Tally, all.rates, b.peak
	r.CSRP50, r.CSRP90 = quantile(all.rates, 0.5), quantile(all.rates, 0.9)
	r.NeverCold, r.AlwaysCold = ratio(neverCold, invoked), ratio(alwaysCold, invoked)
	r.MeanMemory, r.EMCR = resident/slots, ratio(busy, resident)
	return r
}

// quantile interpolates between the two nearest of the sorted values.
func quantile(sorted []float64, q float64) float64 {
	if len(sorted) == 0 {
		return 0
	}
	at := q * float64(len(sorted)-1)
	below := int(at)
	return sorted[below] + (at-float64(below))*(sorted[min(below+1, len(sorted)-1)]-sorted[below])
}

func ratio(part, whole float64) float64 {
	if whole <= 0 {
		return 0
	}
	return part / whole
}
