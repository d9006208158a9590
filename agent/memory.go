package agent

import (
	"context"
	"time"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/state/history"
)

// sparedFor is how long a function that could not be shed is passed over for others.
const sparedFor = 2 * time.Second

// nudge asks for a look at the budget, from the wake path.
func (a *agent) nudge() {
	select {
	case a.woke <- struct{}{}:
	default:
	}
}

// nextLook is short while the node is over, so that a function is shed as soon as it is idle.
func (a *agent) nextLook() time.Duration {
	if a.room.Load() < 0 {
		return min(a.slotTime, longestTick) / 4
	}
	return longestTick
}

// holdToBudget evicts the idle functions that are worth least while the node is over its budget
// or short of memory. The policy plans within the budget, but wakes are never refused.
func (a *agent) holdToBudget(ctx context.Context) {
	node := a.nodeMemory()
	room, reason := node.Available-a.config.MemoryReserve.Of(node.Total), "the node was short of memory"
	a.underPressure = room < 0
	budget := a.config.MemoryBudget.Of(node.Total)
	defer func() {
		if a.room.Store(room); room >= 0 {
			a.lastWithin = time.Now()
		}
	}()
	if budget == 0 && room >= 0 {
		return
	}

	a.collect()
	var held, leaving int64
	var idle []history.ID
	for f := range a.functions() {
		resident, swapped := f.memory()
		if f.view.State == lifecycle.Warm {
			// It may fetch all of that at any moment.
			resident += swapped
		}
		held += resident
		switch {
		case f.view.State != lifecycle.Warm:
		case f.shedding || f.view.Leaving:
			leaving += resident
		// Steady traffic has gaps too, and a preload is a promise.
		case time.Now().After(f.sparedUntil) && time.Since(f.calledAt) >= min(a.slotTime/2, time.Second) && !f.view.Held:
			if f.thisSlot.Calls > 0 {
				a.policy.Called(f.ID)
			}
			idle = append(idle, f.ID)
		}
	}
	if budget > 0 && budget-held < room {
		room, reason = budget-held, "the memory budget was used up"
	}
	if excess := -room - leaving; excess > 0 && !a.config.DryRun {
		a.weigh()
		for _, id := range a.policy.Surplus(idle, excess) {
			a.shed(ctx, a.byID[id], reason)
		}
	}
}

func (a *agent) shed(ctx context.Context, f *function, reason string) {
	f.shedding = true
	instances := f.instances
	a.background.Go(func() {
		err := each(instances, func(i instance) error { return i.Shed(ctx, reason) })
		a.mu.Lock()
		defer a.mu.Unlock()
		if f.shedding = false; err != nil {
			f.sparedUntil = time.Now().Add(sparedFor)
			a.nudge()
		} else if a.byID[f.ID] == f {
			f.loaded, f.keepUntil = false, 0
			a.policy.Unload(f.ID)
		}
	})
}
