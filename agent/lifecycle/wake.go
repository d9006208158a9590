package lifecycle

import (
	"context"
	"time"

	"github.com/spes/spes/probes"
)

// rousing is a wake that the instance's goroutine has yet to see through.
type rousing struct {
	at time.Time
	// preload brings back all of the memory; otherwise the function takes what it needs.
	preload bool
	// thawedIn is the time from at to the thaw.
	thawedIn time.Duration
}

// handler keeps the methods of probes.Handler off Instance's own list.
type handler struct{ *Instance }

// Knocked is the wake path.
func (h handler) Knocked(knock probes.Knock) {
	h.mu.Lock()
	asleep := h.state != Warm
	thawed := h.rouse(knock.String(), rousing{at: knock.At})
	cold := asleep && knock.Cause == probes.CauseRequest
	// Callers who come while it is still starting share one cold start.
	if cold && (thawed || h.totalCalls() == h.callsAsleep) {
		h.outcome = outcomeCold
	}
	function := h.labels.Function
	h.mu.Unlock()
	if thawed {
		h.manager.Woke(DepthHibernate, time.Since(knock.At))
	} else if cold {
		// A stopped leader has no probe to report its call.
		h.manager.Called(function)
	}
}

func (h handler) Called() { h.manager.Called(h.Snapshot().Function) }

// rouse needs mu. It thaws a hibernated function at once, and reports whether it did; for a
// stopped one it asks the instance's goroutine for a start.
func (i *Instance) rouse(why string, wake rousing) (thawed bool) {
	switch i.state {
	case hibernating, Hibernated:
		i.become(Warm)
		i.thaw()
		thawed, wake.thawedIn = true, time.Since(wake.at)
	case stopping, Stopped:
		if i.rousing != nil {
			return false
		}
	default:
		return false
	}
	i.rousing, i.wokenBy, i.reason = &wake, why, "woken by "+why
	if wake.preload {
		i.outcome = outcomePreloaded
		i.tally.Preloads++
	}
	i.interrupt()
	i.poke()
	return thawed
}

// thaw needs mu. After a failure frozen stays set, and the instance's goroutine tries again.
func (i *Instance) thaw() {
	if i.frozen && i.task.cgroup.thaw() == nil {
		i.frozen = false
	}
	if i.task.watch != nil {
		i.task.watch.Disarm()
	}
}

// Preload wakes the function now, without waiting its turn, and keeps it until the given time.
// It does not block.
func (i *Instance) Preload(why string, until time.Time) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if until.After(i.holdUntil) {
		i.holdUntil = until
	}
	i.evicted = false
	i.rouse(why, rousing{at: time.Now(), preload: true})
}

// preload is the scheduled kind, which takes turns with other functions' preloads.
func (i *Instance) preload(ctx context.Context) {
	waiting, cancel := i.interruptible(ctx)
	defer cancel()
	leave := i.manager.preloads.enter(waiting, i.Snapshot().Priority)
	defer leave()
	// A function that is slow to start must not use up the others' warning.
	defer time.AfterFunc(longestTurn, leave).Stop()
	i.locked(func() {
		if i.wanted() {
			i.rouse("a preload", rousing{at: time.Now(), preload: true})
		}
	})
	i.finishWake(ctx)
}

const longestTurn = time.Second

// finishWake does the slow part of a wake.
func (i *Instance) finishWake(ctx context.Context) {
	i.mu.Lock()
	wake, state, t := i.rousing, i.state, i.task
	if state == Warm {
		i.rousing = nil
		i.thaw()
	}
	frozen := i.frozen
	i.mu.Unlock()
	if i.marked && !frozen {
		unmark(t.cgroup.dir)
		i.marked = false
	}
	if wake == nil {
		return
	}
	i.quiet = quietSample{}
	if state == Stopped {
		if time.Now().After(i.notBefore) {
			_ = i.start()
		}
		return
	}
	i.log.Debug("woken", "by", i.Snapshot().WokenBy, "thawed_in", wake.thawedIn)
	if state != Warm {
		return
	}
	if t.pager.readAhead(ctx); wake.preload {
		t.pager.pageIn(ctx)
		i.measureWake(time.Since(wake.at))
	}
}
