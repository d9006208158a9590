package lifecycle

import (
	"context"
	"time"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
)

// noteStart takes a function's start to be over at its first answer, or else at its first sleep.
func (t *task) noteStart() {
	if t.pager.WakeWithin == 0 {
		t.pager.WakeWithin = planner.WakeWithin(t.cgroup.CPUTime(), t.opened.Sub(t.cgroup.Started), t.pager.Usage().Warm)
	}
}

func (w *worker) shrink(ctx context.Context) {
	t := w.facts.task
	if t.noteStart(); t.lesson.called {
		w.endLesson(ctx)
	}
	answers, _ := t.watch.Waits()
	t.lesson = lesson{calls: t.watch.Calls(), answers: answers}
	t.watch.TakeLongestWait()
	t.move(func(order planner.Order, _ *bool) {
		t.taking = true
		t.pager.Shrink(ctx, order.AsleepBytes, false)
	})
}

func (w *worker) pageIn(ctx context.Context, preload bool) {
	t := w.facts.task
	if !t.watched() {
		return
	}
	t.lesson.open, t.lesson.preload, t.lesson.since = true, preload, time.Now()
	t.move(func(_ planner.Order, unfetched *bool) {
		if *unfetched = !t.fetchWorkingSet(ctx); t.pager.HasLearned() {
			w.rearm()
		}
	})
}

// rearm follows a read. The faults so far were on what it has brought.
func (w *worker) rearm() {
	t := w.facts.task
	t.storm.Store(false)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watch.SetAlarm(t.order.Alarm, w.alarmed)
}

// answerAlarm reads what a caller waits for. The storm stays set meanwhile, so that no further alarm cuts that short.
func (w *worker) answerAlarm(ctx context.Context) {
	if t := w.facts.task; !t.pager.FetchLastStep(ctx) {
		t.fetchMissed(ctx)
		t.storm.Store(ctx.Err() != nil)
	} else if ctx.Err() == nil {
		w.rearm()
	}
}

// fetchMissed leaves a server's child to its own faults. It would be gone before a Glimpse, with nothing learned.
func (t *task) fetchMissed(ctx context.Context) {
	if !t.lesson.open || !t.pager.HasForked() {
		t.pager.Fetch(ctx, paging.Missed, true)
	}
}

func (t *task) fetchWorkingSet(ctx context.Context) (fitted bool) {
	if t.lesson.preload && !t.lesson.called {
		return t.pager.Fetch(ctx, paging.AheadOfCall, false)
	}
	return t.pager.Fetch(ctx, paging.WorkingSet, true)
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
	if storm := t.storm.Load(); ordered || storm {
		t.move(func(order planner.Order, unfetched *bool) {
			switch {
			case job.Untouched:
				t.storm.Store(false)
			case storm:
				w.answerAlarm(ctx)
			case order.Asleep == job.Asleep:
				w.obey(ctx, order, unfetched)
			}
		})
	}
	if t.storm.Load() {
		return 0
	} else if t.lesson.open {
		return w.followLesson(ctx)
	}
	if resized := t.resized.Swap(false); !ordered && (resized || !job.Asleep) {
		t.pager.Measure(ctx)
	}
	if t.watched() {
		if answers, _ := t.watch.Waits(); answers > 0 {
			t.noteStart()
		}
	}
	// What a function maps changes less and less.
	return min(max(time.Since(t.opened), time.Second), time.Hour)
}

func (w *worker) obey(ctx context.Context, order planner.Order, unfetched *bool) {
	t := w.facts.task
	defer func(began time.Time, before int64) {
		w.log.Debug("moved memory", "move", order.Move, "before", before, "after", t.cgroup.Resident(), "took", time.Since(began), "pressed", order.Pressed)
	}(time.Now(), t.cgroup.Resident())
	// To take memory would wipe out what the wake has to teach, so that waits unless others need the room.
	t.taking = order.Move == planner.Shrink || order.Move == planner.ShrinkHeap || order.Move == planner.ShrinkFiles || order.Move == planner.DropUnused
	if t.taking && order.Pressed && t.lesson.called {
		w.endLesson(ctx)
	}
	switch {
	case t.taking && t.lesson.called:
	case order.Move == planner.Shrink || order.Move == planner.ShrinkHeap:
		t.pager.Shrink(ctx, order.Bytes, order.Move == planner.ShrinkHeap)
	case order.Move == planner.ShrinkFiles:
		t.pager.DropReadAhead(ctx)
		t.pager.Shrink(ctx, order.Bytes, false)
	case order.Move == planner.Empty:
		t.pager.Shrink(ctx, 0, false)
	case order.Move == planner.DropUnused:
		t.pager.DropUnused(ctx, order.Asleep)
	case order.Move == planner.DropClean:
		t.pager.DropClean(ctx)
	case order.Move == planner.FetchWorkingSet:
		*unfetched = !t.fetchWorkingSet(ctx)
	case order.Move == planner.FetchHeap:
		t.fetchMissed(ctx)
	case order.Move == planner.Refill:
		t.pager.Fetch(ctx, paging.Heap, false)
	case order.Move == planner.ShowHeap:
		t.pager.Fetch(ctx, paging.MappedHeap, false)
	}
}
