package agent

import (
	"cmp"

	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy"
)

// size is a function's memory at its last measurement, in bytes, with shims.
type size struct {
	// These three are sums over its replicas. warm is what they would hold with nothing paged out.
	held, warm, swapped int64
	// These two are sums as well.
	spared, written int64
	// These two are those of its largest replica.
	workingSet, request int64
	// noSwap says why paging it out frees little. It is empty for one that is left whole anyway.
	noSwap string
	// lastState is its state at the last sample.
	lastState lifecycle.State
}

// measure is the one place that works out what a function holds, and would hold.
func (f *function) measure() size {
	now := size{lastState: f.size.lastState}
	for _, i := range f.instances {
		usage := i.Usage()
		if view := i.Snapshot(); view.State == lifecycle.Stopped {
			// It has no task to measure.
			usage.Warm = cmp.Or(view.WarmBytes, f.WarmBytes/int64(len(f.instances)))
		}
		held := usage.Held()
		now.held, now.warm, now.swapped = now.held+held, now.warm+max(held, usage.Warm), now.swapped+usage.Swapped
		now.spared, now.written = now.spared+usage.Spared, now.written+usage.Written
		now.workingSet, now.request = max(now.workingSet, usage.WorkingSet), max(now.request, usage.SuggestedRequest)
		if !f.pinned() {
			now.noSwap = cmp.Or(now.noSwap, usage.NoSwap)
		}
	}
	if now.request > 0 {
		// A collector can keep a function well above its working set.
		now.request = max(now.request, min(f.WorkingSetBytes, now.warm)/int64(len(f.instances)))
	}
	f.size, f.WarmBytes = now, cmp.Or(now.warm, f.WarmBytes)
	f.Wake = cmp.Or(f.view.WakeTime, f.Wake)
	return now
}

// sample folds a slot's last measurement into the means that the store keeps. They are saved with
// the function's next call, so that an idle node writes nothing.
func (f *function) sample(node paging.NodeMemory) {
	const slotsAveraged = 16
	held := f.size.held + node.RAMBehind(f.size.swapped)
	fold := func(mean int64) int64 { return cmp.Or(mean, held) + (held-cmp.Or(mean, held))/slotsAveraged }
	switch state := f.view.State; {
	case f.rehearsal != nil:
		f.rehearsal.sample(f, node)
	// Until its working set is known, it holds all that its start touched.
	case state == lifecycle.Warm && !f.view.Leaving && (f.size.workingSet > 0 || f.pinned()):
		f.WorkingSetBytes = fold(f.WorkingSetBytes)
	case state == lifecycle.Hibernated && f.size.lastState == state:
		f.AsleepBytes = fold(f.AsleepBytes)
	}
	f.size.lastState = f.view.State
}

// awakeBytes is what it costs to have the function warm, which leaves out what stays in swap.
func (f *function) awakeBytes() int64 {
	if f.view.State == lifecycle.Warm && !f.view.Leaving && f.size.held > 0 {
		return f.size.held
	}
	return cmp.Or(f.WorkingSetBytes, f.WarmBytes)
}

func (f *function) cost() policy.Cost {
	return policy.Cost{
		Absent: f.view.State == lifecycle.Absent || f.view.State == lifecycle.Exited,
		Bytes:  f.awakeBytes(), Wake: f.Wake, Priority: f.view.Priority, Pinned: f.pinned(),
	}
}
