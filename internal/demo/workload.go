package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"time"

	"github.com/spes/spes/internal/rig"
)

// function is a deployed function and the pattern of its calls.
type function struct {
	*rig.Function
	// pause gives the slots until the next call.
	pause func(*rand.Rand) float64
}

// pattern is a function to deploy. Its runtime's name is put after its own.
type pattern struct {
	name     string
	workload rig.Workload
	labels   map[string]string
	pause    func(*rand.Rand) float64
}

func between(least, most float64) func(*rand.Rand) float64 {
	return func(r *rand.Rand) float64 { return least + (most-least)*r.Float64() }
}

func bursts(r *rand.Rand) float64 {
	if r.IntN(12) == 0 {
		return float64(15 + r.IntN(20))
	}
	return 0.2
}

var timer = map[string]string{"spes.trigger": "timer"}

var patterns = []pattern{
	{"timer", rig.Workload{Runtime: rig.Java}, timer, between(12, 12)},
	{"report", rig.Workload{Runtime: rig.Python, Heavy: true}, timer, between(20, 20)},
	{"busy", rig.Workload{Runtime: rig.Python}, nil, between(0, 0.5)},
	{"steady", rig.Workload{Runtime: rig.Go}, nil, between(0.5, 2)},
	{"bursty", rig.Workload{Runtime: rig.NodeJS, Heavy: true}, nil, bursts},
	{"sparse", rig.Workload{Runtime: rig.Go, Heavy: true}, nil, between(20, 50)},
	{"rare", rig.Workload{Runtime: rig.Java, Heavy: true}, nil, between(40, 70)},
	{"seldom", rig.Workload{Runtime: rig.NodeJS}, nil, between(40, 70)},
}

// deploy uses Go, which is sure to be there, in place of a runtime that is not.
func deploy(node *rig.Node) (functions []function, err error) {
	for _, p := range patterns {
		spec, err := p.workload.Spec(fmt.Sprint(p.name, "-", p.workload.Runtime))
		if err != nil {
			fmt.Printf("Using Go for %s. Could not %v\n", p.name, err)
			p.workload.Runtime = rig.Go
			if spec, err = p.workload.Spec(p.name + "-go"); err != nil {
				return nil, err
			}
		}
		spec.Namespace, spec.Labels = "demo", p.labels
		f, err := node.Deploy(spec)
		if err != nil {
			return nil, err
		}
		if _, err := f.Get("/"); err != nil {
			return nil, fmt.Errorf("%w\n%s", err, f.Log())
		}
		functions = append(functions, function{f, p.pause})
	}
	// What only the unpacking of the images has cached is no part of always-on.
	return functions, node.DropCaches()
}

// drive calls one of the functions until ctx ends, the first time so far into a slot.
func (s *side) drive(ctx context.Context, at int, offset time.Duration) {
	f, random := s.functions[at], rand.New(rand.NewPCG(uint64(at), 0))
	for due := time.Now().Truncate(slot).Add(slot + offset); ; due = due.Add(time.Duration(f.pause(random) * float64(slot))) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
		}
		began := time.Now()
		_, err := f.Get("/")
		s.addRequest(time.Since(began), err)
	}
}
