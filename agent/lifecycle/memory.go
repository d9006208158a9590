package lifecycle

import (
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/planner"
)

// A reading serves for readingLife while neither the cgroup's charge nor a counter moves. A sleeper's
// serves for sleepersLife, and the looks at its charge come ever further apart, up to longestGlance.
const readingLife, sleepersLife, longestGlance = 10 * time.Second, 5 * time.Minute, 16 * time.Second

// leastResize is more than a small function's collector brings back.
const leastResize = 4 << 20

// Reading measures the instance for the planner, and lists the cgroups above it. It is for one goroutine.
func (i *Instance) Reading() (r planner.Reading, above []cgroup.Account) {
	view, known := i.look()
	t := known.task
	asleep := view.Phase != machine.Warm && view.Phase != machine.Starting
	if r.Whole = known.warmBytes; t.paged() {
		r, above = t.read(asleep), t.above
	}
	r.Asleep = asleep
	r.Overruled = r.Asleep && view.Wish.Load && !view.Wanted || view.Phase == machine.Exited
	r.Moving = r.Moving || view.Phase == machine.Hibernating || view.Waking
	r.Untouched, r.InUse = view.NoSleep != "", view.Held || view.Refused
	r.Stops = view.NoStop == "" && (view.Intent != machine.Unasked || r.Stops)
	return r, above
}

func (t *task) read(asleep bool) planner.Reading {
	t.mu.Lock()
	moving, unfetched, moved := t.order.Move != planner.Stay, t.unfetched, t.moved
	t.mu.Unlock()
	r, faults, life := t.reading, t.faults, readingLife
	if t.watched() {
		r.Calls, r.Probes, r.Chores = t.watch.Calls(), t.watch.IgnoredRequests(), t.watch.InternalRequests()+t.watch.Execs()
		r.Answers, r.Waited = t.watch.Waits()
		r.Exiting, faults = t.exiting(), t.watch.Faults()
	}
	if asleep {
		life = sleepersLife
	}
	charged, age := t.charged, time.Since(t.readAt)
	changed := r != t.reading || faults != t.faults || moved.After(t.readAt) || age > life
	if changed || !asleep || time.Since(t.glancedAt) > min(age/2, longestGlance) {
		charged, t.glancedAt = t.cgroup.Resident(), time.Now()
	}
	if changed || charged != t.charged {
		if moved.After(t.readAt) {
			t.chargedBefore = charged
		}
		t.readAt = time.Now()
		usage := t.pager.Usage()
		r.Started = t.cgroup.Started
		r.Task, r.Held, r.Fixed, r.Whole = t.opened.UnixNano(), usage.Held(), max(0, usage.Held()-usage.Freeable), usage.Warm
		r.Heap, r.Swapped, r.WorkingSet = usage.Cgroup.SwapBacked+usage.Cgroup.Swapped, usage.Cgroup.Swapped, usage.WorkingSet
		r.Unmapped, r.Left, r.Huge, r.Stops = usage.Cgroup.Unmapped, t.cgroup.Left(), usage.Cgroup.Huge > 0, usage.NoSwap != ""
		r.Spared, r.Wake, r.Pieces = usage.Spared, usage.Wake, usage.Pieces
		r.Faults, r.Stalled, r.Written, r.ReadWhole = usage.Cgroup.MajorFaults, t.cgroup.Stalled(), usage.Written, usage.ReadWhole
		t.reading, t.charged, t.faults = r, charged, faults
	}
	r.Moving, r.Unfetched, r.Awaited = moving, unfetched, t.watched() && t.watch.Unanswered()
	return r
}

// Follow passes on the planner's order. It does not block.
func (i *Instance) Follow(order planner.Order) {
	view, known := i.look()
	t := known.task
	if !t.paged() {
		return
	}
	t.mu.Lock()
	last := t.order
	if t.order = order; last.Move != planner.Stay {
		t.order.Move, t.order.Asleep, t.order.Bytes = last.Move, last.Asleep, last.Bytes
	}
	if t.watched() && order.Alarm != last.Alarm {
		t.watch.SetAlarm(order.Alarm, i.alarmed)
	}
	t.mu.Unlock()
	// One that has changed its own size by a quarter may map other code too, and is measured again.
	resized := max(t.charged, t.chargedBefore) > min(t.charged, t.chargedBefore)*5/4+leastResize
	if resized {
		t.resized.Store(true)
		t.chargedBefore = t.charged
	}
	if tend := resized || order.Move != planner.Stay; tend || order.Pressed != view.Pressed {
		i.tell(machine.Planned{Move: tend, Pressed: order.Pressed})
	}
}

// alarmed runs on the wake path, when a caller has waited for many faults.
func (i *Instance) alarmed() {
	if _, known := i.look(); known.task != nil && !known.task.storm.Swap(true) {
		i.tell(machine.Alarmed{})
	}
}

// awaited tells whether somebody waits for the move under way: a caller, or others for the room that it frees.
func (t *task) awaited() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.taking && t.order.Pressed || t.watched() && t.watch.Unanswered()
}

// move does a piece of paging by the planner's last order, after which that order's move is over,
// done or not. The planner gives again an order that is still needed.
func (t *task) move(do func(order planner.Order, unfetched *bool)) {
	t.mu.Lock()
	order, unfetched := t.order, t.unfetched
	t.mu.Unlock()
	do(order, &unfetched)
	t.taking = false
	t.mu.Lock()
	defer t.mu.Unlock()
	t.order.Move, t.unfetched, t.moved = planner.Stay, unfetched, time.Now()
}
