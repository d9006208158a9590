package agent

import (
	"math"
	"slices"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

// keepAliveSlots is the keep-alive that status compares with. It is also how long a function is
// kept when the agent cannot know its last call: when it is new, and after a step of the clock.
const keepAliveSlots = 10

// function is what the agent knows of a function, which outlives its containers.
type function struct {
	state.Function
	// unsaved is set when Function differs from the store's.
	unsaved bool
	// instances are its replicas, and view is the snapshot of the first, which is the most awake.
	instances []instance
	view      lifecycle.Snapshot
	// seen is the last slot in which it had a container, and starts counts others' starts.
	seen   history.Slot
	starts uint64
	// thisSlot counts what has happened in the slot under way.
	thisSlot lifecycle.Tally
	// lastCalls counts those of the last slot that had any.
	lastCalls uint32
	// calledAt is when the agent last saw its count move.
	calledAt time.Time
	marks    []byte
	size     size
	// rehearsal is nil except in a dry run.
	rehearsal *rehearsal

	// loaded and chance are the policy's view of this slot, and wish what follows from it. The
	// planner may overrule that, and then says why. newWish is set until the instances have heard.
	loaded, newWish bool
	chance          float64
	wish            lifecycle.Wish
	why             planner.Reason
	keepUntil       history.Slot
	// weighed is the cost that the policy was last told.
	weighed policy.Cost
}

var mostAwakeFirst = []lifecycle.State{
	lifecycle.Warm, lifecycle.Hibernated, lifecycle.Stopped, lifecycle.Paused, lifecycle.Exited, lifecycle.Absent,
}

func (f *function) clearInstances() {
	f.instances, f.view = nil, lifecycle.Snapshot{State: lifecycle.Absent, Reason: "it has no container on this node"}
}

// addInstance takes one that has exited only for want of another: a pod's old sandbox lingers.
func (f *function) addInstance(i instance, view lifecycle.Snapshot) {
	if view.State == lifecycle.Absent || view.State == lifecycle.Exited && len(f.instances) > 0 {
		return
	}
	if f.view.State == lifecycle.Exited {
		f.clearInstances()
	}
	if slices.Index(mostAwakeFirst, view.State) < slices.Index(mostAwakeFirst, f.view.State) {
		f.view, f.instances = view, slices.Insert(f.instances, 0, i)
	} else {
		f.instances = append(f.instances, i)
	}
}

func (f *function) pinned() bool { return f.view.Pinned || f.view.Evict == lifecycle.DepthNever }

// refusals says why it cannot hibernate, and why it cannot be stopped. Empty means that it can.
func (f *function) refusals(survey bool) (hibernate, stop string) {
	if len(f.instances) == 0 {
		return "it has no container", "it has no container"
	}
	return f.instances[0].Depths(survey)
}

func (f *function) asTarget(lag int) preloadTarget {
	target := preloadTarget{name: f.Name, instances: f.instances, lag: lag, bytes: f.awakeBytes() / int64(max(1, len(f.instances)))}
	target.calls = target.callsNow()
	return target
}

func (f *function) count(tally lifecycle.Tally, now time.Time) {
	if tally == (lifecycle.Tally{}) {
		return
	}
	f.unsaved = true
	if tally.Calls > 0 {
		f.calledAt = now
	}
	f.Invocations += tally.Calls
	f.ColdStarts += tally.ColdStarts
	f.PreloadsUsed += tally.PreloadsUsed
	f.PreloadsWasted += tally.PreloadsWasted
	f.starts += tally.Starts
	f.thisSlot.Calls += tally.Calls
	f.thisSlot.ColdStarts += tally.ColdStarts
	f.thisSlot.Preloads += tally.Preloads
}

// callsSoFar returns the slot's calls as a frame holds them.
func (f *function) callsSoFar() history.Call {
	return history.Call{ID: f.ID, Count: uint32(min(f.thisSlot.Calls, math.MaxUint32))}
}

// endSlot returns the slot's calls, and notes the slot in the timeline.
func (f *function) endSlot(slot history.Slot) history.Call {
	calls, mark := f.callsSoFar(), f.mark(slot)
	f.thisSlot = lifecycle.Tally{}
	if f.listed(slot) {
		f.marks = append(f.marks[max(0, len(f.marks)+1-api.TimelineSlots):], byte(mark))
	} else {
		f.marks = nil
	}
	if calls.Count == 0 {
		return calls
	}
	if f.LastCall != 0 && slot-f.LastCall > keepAliveSlots {
		// In a dry run nothing sleeps, so no cold start has been avoided.
		if f.rehearsal != nil {
			f.rehearsal.keepAliveWaits++
		} else {
			f.KeepAliveColdStarts++
		}
	}
	f.LastCall, f.lastCalls, f.keepUntil, f.unsaved = slot, calls.Count, 0, true
	return calls
}

func (f *function) mark(slot history.Slot) api.Mark {
	switch {
	case f.thisSlot.ColdStarts > 0:
		return api.MarkColdStart
	case f.rehearsal.waitedIn(slot):
		return api.MarkWouldWait
	case f.thisSlot.Calls > 0:
		return api.MarkCall
	case f.thisSlot.Preloads > 0:
		return api.MarkPreload
	case f.wouldBeAsleep():
		return api.MarkWouldSleep
	case f.view.State == lifecycle.Warm:
		return api.MarkIdle
	case f.view.State == lifecycle.Hibernated:
		return api.MarkHibernated
	case f.view.State == lifecycle.Stopped:
		return api.MarkStopped
	}
	return api.MarkUnobserved
}

// listed tells whether status shows the function. One without a container is shown only while it
// looks like a function that gets a new container for each call.
func (f *function) listed(slot history.Slot) bool {
	const fewestStarts, longestAbsence = 3, 1440
	return len(f.instances) > 0 || f.starts >= fewestStarts && slot-f.LastCall < longestAbsence
}
