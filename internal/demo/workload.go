package main

import (
	"context"
	"math/rand/v2"
	"os"
	"time"

	"github.com/spes/spes/internal/rig"
)

// function is a deployed function and the pattern of its calls.
type function struct {
	*rig.Function
	// pause gives the slots until the next call. It is nil for one that only its leader calls.
	pause func(*rand.Rand) float64
}

func deploy(node *rig.Node) (functions []function, err error) {
	add := func(name string, labels map[string]string, pause func(*rand.Rand) float64, args ...string) *rig.Function {
		var f *rig.Function
		if err == nil {
			f, err = node.Deploy(rig.Spec{Name: name, Namespace: "demo", Labels: labels, Args: append(args, "-heap=64", "-startup=250ms")})
			functions = append(functions, function{f, pause})
		}
		return f
	}
	timer, chain := map[string]string{"spes.trigger": "timer"}, map[string]string{"spes.app": "checkout"}
	add("timer", timer, func(*rand.Rand) float64 { return 12 })
	add("jittery-timer", timer, func(r *rand.Rand) float64 { return float64(14 + r.IntN(3)) })
	add("busy", nil, func(r *rand.Rand) float64 { return r.Float64() / 2 })
	add("bursty", nil, func(r *rand.Rand) float64 {
		if r.IntN(12) == 0 {
			return float64(15 + r.IntN(20))
		}
		return 0.2
	})
	add("rare", map[string]string{"spes.evict": "stop"}, func(r *rand.Rand) float64 { return float64(50 + r.IntN(40)) })

	next := add("chain-ship", chain, nil)
	if err == nil {
		next = add("chain-charge", chain, nil, "-next="+next.URL("/"))
	}
	if err == nil {
		add("chain-order", chain, func(r *rand.Rand) float64 { return 4 + 14*r.Float64() }, "-next="+next.URL("/"))
	}
	return functions, err
}

// drive calls the function until ctx ends.
func (f function) drive(ctx context.Context, seed uint64, measured *measurements) {
	random := rand.New(rand.NewPCG(seed, 0))
	// Early in a slot, so that a timer's calls do not straddle two.
	for due := time.Now().Truncate(slot).Add(slot + slot/5); ; due = due.Add(time.Duration(f.pause(random) * float64(slot))) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until(due)):
		}
		state, began := f.state(), time.Now()
		_, err := f.Get("/")
		measured.addRequest(state, time.Since(began), err)
	}
}

// state asks the kernel, not the agent.
func (f function) state() string {
	if _, err := os.Stat(f.Cgroup()); err != nil {
		return "stopped"
	}
	if f.Frozen() {
		return "hibernated"
	}
	return "warm"
}
