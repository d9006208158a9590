package lifecycle

import (
	"cmp"
	"time"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/paging"
)

// Snapshot is an instance at one moment. Taking one reads no file.
type Snapshot struct {
	Labels
	State  State
	Wanted bool
	// Held is set until a preload has run its time.
	Held bool
	// Leaving is set while an eviction is under way.
	Leaving bool
	// Blind is set while a running task's requests go unseen.
	Blind   bool
	Reason  string
	WokenBy string
	// Notes is what else its platform has to say of it, or empty.
	Notes string
	// WarmBytes is what it held when it was last evicted, and WakeTime what callers have waited for a wake.
	WarmBytes int64
	WakeTime  time.Duration
	// Calls counts all since the agent found it.
	Calls uint64
}

// Snapshot describes the instance.
func (i *Instance) Snapshot() Snapshot {
	view, known := i.look()
	snapshot := Snapshot{
		Labels: exportLabels(known.labels), State: stateOf(view), Wanted: view.Wanted, Held: view.Held,
		Leaving: view.Phase == machine.Hibernating || view.Phase == machine.Stopping,
		Blind:   known.task != nil && !known.task.watched(),
		Reason:  view.Reason, WokenBy: view.WokenBy, WarmBytes: known.warmBytes, WakeTime: view.WakeTime, Calls: view.Calls,
	}
	if known.task.watched() {
		snapshot.Notes = known.task.watch.ProbeAdvice()
	}
	if view.Paused {
		snapshot.Reason = "someone else paused its task"
		if view.Phase == machine.Hibernated {
			snapshot.Reason += ", and its memory is paged out"
		}
	}
	return snapshot
}

// Usage measures the instance's memory. It is empty while no task runs.
func (i *Instance) Usage() paging.Usage {
	if _, known := i.look(); known.task.paged() {
		return known.task.pager.Usage()
	}
	return paging.Usage{}
}

// Memory returns the bytes that the instance has in RAM and in swap.
func (i *Instance) Memory() (resident, swapped int64) {
	usage := i.Usage()
	return usage.Resident, usage.Swapped
}

// NoSwap says why paging the instance out would free little, or is empty.
func (i *Instance) NoSwap() string { return i.Usage().NoSwap }

// Depths says why the agent would not hibernate the instance, and why it would not stop it. An
// empty answer means that it would. With survey it takes a new look at the sockets first.
func (i *Instance) Depths(survey bool) (hibernate, stop string) {
	view, known := i.look()
	if survey && known.task.watched() {
		_, _ = known.task.survey()
	}
	obstacle := i.stopObstacle(known, known.task.lastUse(), view.Intent)
	return view.NoSleep, cmp.Or(view.NoSleep, known.group.NoStop, machine.Why(obstacle), view.NoStop)
}
