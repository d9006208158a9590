package lifecycle

import (
	"context"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
)

const (
	// A wake ends once its calls are answered, but no sooner than shortestWake after the first answer,
	// which may only be a greeting, and no later than longestWake after the first call.
	shortestWake, longestWake = 500 * time.Millisecond, 10 * time.Second
	// A reading serves for readingLife while neither the cgroup's charge nor a counter moves.
	readingLife = 10 * time.Second
)

// Reading measures the instance for the planner, and lists the cgroups above it. It is for one goroutine.
func (i *Instance) Reading() (r planner.Reading, above []cgroup.Account) {
	view, known := i.look()
	t := known.task
	if r.Whole = known.warmBytes; t.paged() {
		r, above = t.read(), t.cgroup.Ancestors()
	}
	r.Asleep = view.Phase != machine.Warm && view.Phase != machine.Starting
	r.Overruled = r.Asleep && view.Wish.Load && !view.Wanted || view.Phase == machine.Exited
	r.Moving = r.Moving || view.Phase == machine.Hibernating || view.Waking
	r.Untouched, r.InUse = view.NoSleep != "", view.Held || view.Refused
	r.Stops = view.NoStop == "" && (view.Intent != machine.Unasked || r.Stops)
	return r, above
}

func (t *task) read() planner.Reading {
	t.mu.Lock()
	moving, unfetched, moved := t.order.Move != planner.Stay, t.unfetched, t.moved
	t.mu.Unlock()
	r := t.reading
	if t.watched() {
		r.Calls, r.Probes, r.Chores = t.watch.Calls(), t.watch.IgnoredRequests(), t.watch.InternalRequests()+t.watch.Execs()
		r.Answers, r.Waited = t.watch.Waits()
		r.Exiting = t.exiting()
	}
	if charged := t.cgroup.Resident(); r != t.reading || charged != t.charged || moved.After(t.readAt) || time.Since(t.readAt) > readingLife {
		if moved.After(t.readAt) {
			t.chargedBefore = charged
		}
		t.readAt = time.Now()
		usage := t.pager.Usage()
		r.Task, r.Held, r.Fixed, r.Whole = t.opened.UnixNano(), usage.Held(), max(0, usage.Held()-usage.Freeable), usage.Warm
		r.Heap, r.Swapped, r.WorkingSet = usage.Cgroup.SwapBacked+usage.Cgroup.Swapped, usage.Cgroup.Swapped, usage.WorkingSet
		r.Unmapped, r.Left, r.Huge, r.Stops = usage.Cgroup.Unmapped, t.cgroup.Left(), usage.Cgroup.Huge > 0, usage.NoSwap != ""
		r.Faults, r.Stalled, r.Written, r.ReadWhole = usage.Cgroup.MajorFaults, t.cgroup.Stalled(), usage.Written, usage.ReadWhole
		t.reading, t.charged = r, charged
	}
	r.Moving, r.Unfetched = moving, unfetched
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
	t.mu.Unlock()
	// One that has changed its own size by a quarter may map other code too, and is measured again.
	resized := max(t.charged, t.chargedBefore) > min(t.charged, t.chargedBefore)*5/4
	if resized {
		t.chargedBefore = t.charged
	}
	if tend := resized || order.Move != planner.Stay; tend || order.Pressed != view.Pressed {
		i.tell(machine.Planned{Move: tend, Pressed: order.Pressed})
	}
}

// move does a piece of paging by the planner's last order, after which that order's move is over.
func (t *task) move(do func(order planner.Order, unfetched *bool)) {
	t.mu.Lock()
	order, unfetched := t.order, t.unfetched
	t.mu.Unlock()
	do(order, &unfetched)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.order.Move, t.unfetched, t.moved = planner.Stay, unfetched, time.Now()
}

// lesson is a wake, from which the pager learns and in which callers' wait is measured.
type lesson struct {
	open, preload bool
	// calls and answers are the counts as it fell asleep. since is the wake, and then its first call.
	calls, answers  uint64
	since, answered time.Time
	called          bool
}

func (w *worker) shrink(ctx context.Context) {
	t := w.facts.task
	if t.lesson.called {
		w.endLesson(ctx)
	}
	answers, _ := t.watch.Waits()
	t.lesson = lesson{calls: t.watch.Calls(), answers: answers}
	t.watch.TakeLongestWait()
	t.move(func(order planner.Order, _ *bool) { t.pager.Shrink(ctx, order.AsleepBytes, false) })
}

func (w *worker) pageIn(ctx context.Context, preload bool) {
	t := w.facts.task
	if !t.watched() {
		return
	}
	t.lesson.open, t.lesson.preload, t.lesson.since = true, preload, time.Now()
	scope := paging.ForCall
	if preload {
		scope = paging.AheadOfCall
	}
	t.move(func(_ planner.Order, unfetched *bool) { *unfetched = !t.pager.Fetch(ctx, scope) })
}

// tend returns when it is due again, unless the planner asks sooner.
func (w *worker) tend(ctx context.Context, job machine.Tend) (again time.Duration) {
	t := w.facts.task
	if !t.paged() {
		return time.Hour
	}
	t.pager.Pinned.Store(job.Untouched)
	t.mu.Lock()
	ordered := t.order.Move != planner.Stay
	t.mu.Unlock()
	if ordered {
		t.move(func(order planner.Order, unfetched *bool) {
			w.log.Debug("moving memory", "move", order.Move, "bytes", order.Bytes)
			if job.Untouched || order.Asleep != job.Asleep {
				return
			}
			// To take memory would wipe out what the wake has to teach, so that waits unless others need the room.
			takes := order.Move == planner.Shrink || order.Move == planner.ShrinkHeap || order.Move == planner.DropUnused
			if takes && t.lesson.called && order.Pressed {
				w.endLesson(ctx)
			}
			switch {
			case takes && t.lesson.called:
			case order.Move == planner.Shrink || order.Move == planner.ShrinkHeap:
				t.pager.Shrink(ctx, order.Bytes, order.Move == planner.ShrinkHeap)
			case order.Move == planner.DropUnused:
				t.pager.DropUnused(ctx, order.Asleep)
			case order.Move == planner.DropClean:
				t.pager.DropClean(ctx)
			case order.Move == planner.FetchWorkingSet:
				t.pager.Fetch(ctx, paging.ForCall)
				*unfetched = false
			case order.Move == planner.FetchHeap:
				t.pager.Fetch(ctx, paging.Heap)
			case order.Move == planner.ShowHeap:
				t.pager.Fetch(ctx, paging.MappedHeap)
			}
		})
	}
	if t.lesson.open {
		return w.followLesson(ctx)
	}
	if !ordered {
		t.pager.Measure(ctx)
	}
	// What a function maps changes less and less.
	return min(max(time.Since(t.opened), time.Second), time.Hour)
}

func (w *worker) followLesson(ctx context.Context) (again time.Duration) {
	t := w.facts.task
	answers, _ := t.watch.Waits()
	calls, lesson := t.watch.Calls()-t.lesson.calls, &t.lesson
	if calls > 0 && !lesson.called {
		lesson.called, lesson.since = true, time.Now()
	}
	if answers == lesson.answers || lesson.answered.IsZero() {
		lesson.answered = time.Now()
	}
	age := time.Since(lesson.since)
	if lesson.called && (age > longestWake || time.Since(lesson.answered) > shortestWake && answers-lesson.answers >= calls) {
		w.endLesson(ctx)
		return time.Since(t.opened)
	}
	if lesson.called {
		t.pager.Glimpse(ctx)
	}
	return min(max(age/10, 10*time.Millisecond), time.Second)
}

func (w *worker) endLesson(ctx context.Context) {
	t := w.facts.task
	if longest := t.watch.TakeLongestWait(); longest > 0 && !t.lesson.preload {
		w.step(machine.Waited{Longest: longest}, nil)
	}
	t.pager.Learn(ctx)
	t.lesson = lesson{}
}
