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
	// workingSet is that of its largest replica.
	workingSet int64
	// noSwap says why paging it out frees little. It is empty for one that is left whole anyway.
	noSwap string
	sampled
}

// sampled is what the ends of slots have shown since the agent started.
type sampled struct {
	// lastState and lastReplicas are from the last one.
	lastState    lifecycle.State
	lastReplicas int64
	// mostWarm is the most that a replica has lately held with nothing paged out. A new one may have yet to grow.
	mostWarm int64
	// In busySlots of its slots it could not sleep, though no call was due.
	slots, busySlots int
}

// measure is the one place that works out what a function holds, and would hold.
func (f *function) measure() size {
	now := size{sampled: f.size.sampled}
	for _, i := range f.instances {
		usage := i.Usage()
		if view := i.Snapshot(); view.State == lifecycle.Stopped {
			// It has no task to measure.
			usage.Warm = cmp.Or(view.WarmBytes, f.WarmBytes/int64(len(f.instances)))
		}
		held := usage.Held()
		now.held, now.warm, now.swapped = now.held+held, now.warm+max(held, usage.Warm), now.swapped+usage.Swapped
		now.spared, now.written = now.spared+usage.Spared, now.written+usage.Written
		now.workingSet = max(now.workingSet, usage.WorkingSet)
		if !f.pinned() {
			now.noSwap = cmp.Or(now.noSwap, usage.NoSwap)
		}
	}
	f.size, f.WarmBytes = now, cmp.Or(now.warm, f.WarmBytes)
	f.Wake = cmp.Or(f.view.WakeTime, f.Wake)
	return now
}

func (r *roster) measureAll() {
	for f := range r.functions() {
		f.measure()
	}
}

// sample folds a slot's last measurement into the means that the store keeps. They are saved with
// the function's next call, so that an idle node writes nothing.
func (f *function) sample(node paging.NodeMemory) {
	const slotsAveraged = 16
	f.noteSlot()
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

func (f *function) noteSlot() {
	const slotsToForget = 1440
	replicas, s := int64(len(f.instances)), &f.size.sampled
	if replicas == 0 {
		return
	}
	if s.lastReplicas > 0 {
		// The means are sums over the replicas.
		f.WorkingSetBytes, f.AsleepBytes = f.WorkingSetBytes*replicas/s.lastReplicas, f.AsleepBytes*replicas/s.lastReplicas
	}
	s.lastReplicas, s.mostWarm = replicas, max(f.WarmBytes/replicas, s.mostWarm-s.mostWarm/slotsToForget)
	if s.slots++; f.view.State == lifecycle.Warm && !f.view.Wanted && !f.view.Leaving {
		s.busySlots++
	}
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
