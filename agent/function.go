package agent

import (
	"slices"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/lifecycle"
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
	unsaved   bool
	instances []instance
	// view is the snapshot of the instance that is most awake.
	view lifecycle.Snapshot
	// seen is the last slot in which it had a container, and starts counts others' starts.
	seen   history.Slot
	starts uint64
	// thisSlot counts what has happened in the slot under way.
	thisSlot lifecycle.Tally
	// calledAt is when the agent last saw its count move.
	calledAt time.Time
	marks    []byte

	// loaded is the policy's view, and wish what the instances were last told.
	loaded    bool
	wish      lifecycle.Wish
	keepUntil history.Slot
	// shedding is set while it is being evicted for its memory; spared follows a refusal.
	shedding    bool
	sparedUntil time.Time
}

var mostAwakeFirst = []lifecycle.State{
	lifecycle.Warm, lifecycle.Hibernated, lifecycle.Stopped, lifecycle.Paused, lifecycle.Exited, lifecycle.Absent,
}

func (f *function) clearInstances() {
	f.instances, f.view = nil, lifecycle.Snapshot{State: lifecycle.Absent, Reason: "it has no container on this node"}
}

func (f *function) addInstance(i instance, view lifecycle.Snapshot) {
	if view.State == lifecycle.Absent {
		return
	}
	if slices.Index(mostAwakeFirst, view.State) < slices.Index(mostAwakeFirst, f.view.State) {
		f.view, f.instances = view, slices.Insert(f.instances, 0, i)
	} else {
		f.instances = append(f.instances, i)
	}
}

func (f *function) count(tally lifecycle.Tally) {
	if tally == (lifecycle.Tally{}) {
		return
	}
	f.unsaved = true
	if tally.Calls > 0 {
		f.calledAt = time.Now()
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

// endSlot returns the slot's calls, and notes the slot in the timeline.
func (f *function) endSlot(slot history.Slot) uint64 {
	tally := f.thisSlot
	f.thisSlot = lifecycle.Tally{}
	mark := api.MarkUnobserved
	switch {
	case tally.ColdStarts > 0:
		mark = api.MarkColdStart
	case tally.Calls > 0:
		mark = api.MarkCall
	case tally.Preloads > 0:
		mark = api.MarkPreload
	case f.view.State == lifecycle.Warm:
		mark = api.MarkIdle
	case f.view.State == lifecycle.Hibernated:
		mark = api.MarkHibernated
	case f.view.State == lifecycle.Stopped:
		mark = api.MarkStopped
	}
	if f.listed(slot) {
		f.marks = append(f.marks[max(0, len(f.marks)+1-api.TimelineSlots):], byte(mark))
	} else {
		f.marks = nil
	}
	if tally.Calls > 0 {
		if f.LastCall != 0 && slot-f.LastCall > keepAliveSlots {
			f.KeepAliveColdStarts++
		}
		f.LastCall, f.keepUntil, f.unsaved = slot, 0, true
	}
	return tally.Calls
}

// listed tells whether status shows the function. One without a container is shown only while it
// looks like a function that gets a new container for each call.
func (f *function) listed(slot history.Slot) bool {
	const fewestStarts, longestAbsence = 3, 1440
	return len(f.instances) > 0 || f.starts >= fewestStarts && slot-f.LastCall < longestAbsence
}

func (f *function) memory() (resident, swapped int64) {
	for _, i := range f.instances {
		r, s := i.Memory()
		resident, swapped = resident+r, swapped+s
	}
	return resident, swapped
}
