package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/spes/spes/agent/api"
)

// order does something to each container of a function, and returns the function afterwards.
func (a *agent) order(verb, name string, do func(instance) error) (api.Function, error) {
	a.mu.Lock()
	// The order goes by the plan for how far to shrink, and how much to read.
	a.plan()
	f, err := a.find(name)
	if err != nil {
		a.mu.Unlock()
		return api.Function{}, err
	}
	instances, id, dryRun := f.instances, f.Name, a.config.DryRun
	a.mu.Unlock()

	switch {
	case len(instances) == 0:
		err = errors.New("it has no container on this node")
	case dryRun:
		err = errors.New("the agent is in a dry run, and touches nothing")
	default:
		err = each(instances, do)
	}
	if err != nil {
		return api.Function{}, fmt.Errorf("cannot %s %s: %w", verb, api.Plain(id), err)
	}
	explanation, err := a.Explain(id)
	return explanation.Function, err
}

// warm holds an instance until the next full slot has ended.
func warm(ctx context.Context, i instance, why string, clock clock) error {
	i.Preload(why, clock.endOfSlot(1))
	err := i.AwaitWarm(ctx)
	// A slow start must not use up the hold.
	i.Preload(why, clock.endOfSlot(1))
	return err
}

// Preload implements api.Controller.
func (a *agent) Preload(ctx context.Context, name string) (api.Function, error) {
	return a.order("preload", name, func(i instance) error { return warm(ctx, i, "a preload by hand", a.clock) })
}

// Evict implements api.Controller.
func (a *agent) Evict(ctx context.Context, name string, stop bool) (api.Function, error) {
	return a.order("evict", name, func(i instance) error { return i.Evict(ctx, stop) })
}

// Release implements api.Controller.
func (a *agent) Release(ctx context.Context) ([]string, error) {
	woken := []string{}
	sleepers := slices.DeleteFunc(a.fleet.instances(), func(i instance) bool {
		view := i.Snapshot()
		if view.State.Asleep() || view.Leaving {
			woken = append(woken, view.Function)
			return false
		}
		return true
	})
	slices.Sort(woken)
	return woken, each(sleepers, func(i instance) error {
		if err := warm(ctx, i, "spes release", a.clock); err != nil {
			return fmt.Errorf("%s: %w", api.Plain(i.Snapshot().Function), err)
		}
		return nil
	})
}
