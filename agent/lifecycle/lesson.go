package lifecycle

import (
	"context"
	"time"

	"github.com/spes/spes/agent/internal/machine"
)

// A wake ends once its calls are answered, but no sooner than shortestWake after the first answer,
// which may only be a greeting, and no later than longestWake after the first call.
const shortestWake, longestWake = 500 * time.Millisecond, 10 * time.Second

// lesson is a wake, from which the pager learns and in which callers' wait is measured.
type lesson struct {
	open, preload bool
	// calls and answers are the counts as it fell asleep. since is the wake, and then its first call.
	calls, answers  uint64
	since, answered time.Time
	called          bool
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
	if lesson.called && t.pager.Glimpse(ctx) {
		// What a child touches after the last look at it is not learned.
		return max(age/50, time.Millisecond)
	}
	return min(max(age/10, 10*time.Millisecond), time.Second)
}

func (w *worker) endLesson(ctx context.Context) {
	t := w.facts.task
	if longest := t.watch.TakeLongestWait(); longest > 0 && !t.lesson.preload {
		w.step(machine.Waited{Longest: longest}, nil)
	}
	if t.pager.Learn(ctx); ctx.Err() == nil {
		t.lesson = lesson{}
	}
}
