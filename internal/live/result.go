package live

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/internal/rig"
)

// Call is one request. Its Slot is counted from the first that is scored.
type Call struct {
	Function, Slot int
	Took           time.Duration
	TimedOut       bool
	Err            error
}

// Result is what was measured in the scored slots.
type Result struct {
	Calls []Call
	// WorstLeadIn is the longest wait before them.
	WorstLeadIn time.Duration
	Usage       []rig.Usage
	// HeldBy has the mean of each function's cgroup.
	HeldBy  []int64
	Written int64
	// Cold counts the calls that an agent found asleep.
	Cold int
}

// Held is the mean of a part of the node's memory.
func (r Result) Held(part func(rig.Usage) int64) (mean int64) {
	for _, sample := range r.Usage {
		mean += part(sample) / int64(len(r.Usage))
	}
	return mean
}

// Mean is the mean wait.
func (r Result) Mean() (mean time.Duration) {
	for _, call := range r.Calls {
		mean += call.Took / time.Duration(len(r.Calls))
	}
	return mean
}

// Quantile is the wait that so large a share of the calls do not pass.
func (r Result) Quantile(share float64) time.Duration {
	if len(r.Calls) == 0 {
		return 0
	}
	sorted := slices.SortedFunc(slices.Values(r.Calls), func(a, b Call) int { return int(a.Took - b.Took) })
	return sorted[int(share*float64(len(sorted)-1)+0.5)].Took
}

// Only returns the result with just the calls that pass.
func (r Result) Only(passes func(Call) bool) Result {
	r.Calls = slices.DeleteFunc(slices.Clone(r.Calls), func(call Call) bool { return !passes(call) })
	return r
}

// ByWorkload shows where the memory and the slow requests are.
func (n *Node) ByWorkload(result Result) string {
	var table strings.Builder
	for first, f := range n.functions {
		isAlike := func(other *function) bool { return other.workload == f.workload }
		if slices.IndexFunc(n.functions, isAlike) < first {
			continue
		}
		var held []int64
		for at, other := range n.functions {
			if isAlike(other) {
				held = append(held, result.HeldBy[at]>>20)
			}
		}
		own := result.Only(func(call Call) bool { return isAlike(n.functions[call.Function]) })
		fmt.Fprintf(&table, "  %-12s %3d MiB, %4d requests, mean %5.1f ms, P50 %5.1f, P99 %5.1f\n", f.workload, held, len(own.Calls),
			own.Mean().Seconds()*1000, own.Quantile(0.5).Seconds()*1000, own.Quantile(0.99).Seconds()*1000)
	}
	return table.String()
}
