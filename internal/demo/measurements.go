package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
)

// side is one of the two nodes, and what has been measured of it.
type side struct {
	node      *rig.Node
	functions []function
	// alwaysOn is taken before any memory is.
	alwaysOn int64

	mu     sync.Mutex // guards result
	result live.Result
}

func newSide() (*side, error) {
	node, err := rig.StartMeteredNode()
	if err != nil {
		return nil, err
	}
	functions, err := deploy(node)
	return &side{node: node, functions: functions, alwaysOn: node.Usage().Total()}, err
}

func (s *side) sampleMemory() {
	usage := s.node.Usage()
	s.mu.Lock()
	defer s.mu.Unlock()
	s.result.Usage = append(s.result.Usage, usage)
}

func (s *side) addRequest(took time.Duration, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.result.Calls = append(s.result.Calls, live.Call{Slot: len(s.result.Usage), Took: took, Err: err})
}

// follow keeps its limit at the mean of what the other has lately held.
func (s *side) follow(ctx context.Context, other *side) error {
	const samples = 20
	for ; ctx.Err() == nil; time.Sleep(2 * slot) {
		other.mu.Lock()
		lately := live.Result{Usage: slices.Clone(other.result.Usage[max(0, len(other.result.Usage)-samples):])}
		other.mu.Unlock()
		if len(lately.Usage) > 0 {
			if err := s.node.LimitMemory(lately.Held(rig.Usage.Total)); err != nil {
				return fmt.Errorf("limit the node with plain swap: %w", err)
			}
		}
	}
	return nil
}

// half is the first or the second half of what was measured. Memory is sampled once a slot.
func (s *side) half(second bool) live.Result {
	middle := len(s.result.Usage) / 2
	half := s.result.Only(func(call live.Call) bool { return (call.Slot >= middle) == second })
	if half.Usage = s.result.Usage[:middle]; second {
		half.Usage = s.result.Usage[middle:]
	}
	return half
}

// report prints the figures, and returns the failed requests.
func report(managed, plain *side) (err error) {
	columns := []live.Result{managed.half(false), plain.half(false), managed.half(true), plain.half(true)}
	row := func(name, unit string, value func(live.Result) float64) {
		fmt.Printf("  %-18s", name+unit)
		for _, column := range columns {
			fmt.Printf(" %11.*f", decimals(unit), value(column))
		}
		fmt.Println()
	}
	failed := func(call live.Call) bool { return call.Err != nil }
	fmt.Printf("\nSPES began with no history. Always on, a node holds %d MiB.\n", managed.alwaysOn>>20)
	fmt.Printf("  %-18s %23s %23s\n", "", "First half", "Second half")
	fmt.Printf("  %-18s %11s %11s %11[2]s %11[3]s\n", "", "SPES", "Plain swap")
	row("Mean memory", ", MiB", func(r live.Result) float64 { return float64(r.Held(rig.Usage.Total) >> 20) })
	row("Mean wait", ", ms", func(r live.Result) float64 { return r.Mean().Seconds() * 1000 })
	row("Median wait", ", ms", func(r live.Result) float64 { return r.Quantile(0.5).Seconds() * 1000 })
	row("P99", ", ms", func(r live.Result) float64 { return r.Quantile(0.99).Seconds() * 1000 })
	row("Requests", "", func(r live.Result) float64 { return float64(len(r.Calls)) })
	row("Failed", "", func(r live.Result) float64 { return float64(len(r.Only(failed).Calls)) })
	fmt.Printf("Memory is the kernel's count, with containerd, its shims, the agent and swap (%s).\n", rig.SwapInUse())
	for _, call := range managed.result.Only(failed).Calls {
		err = errors.Join(err, call.Err)
	}
	return err
}

func decimals(unit string) int {
	if unit == ", ms" {
		return 1
	}
	return 0
}
