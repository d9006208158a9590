package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// An ordered eviction watches for orderedQuiet, and up to orderedLooks times: a request's
	// last packets and its garbage collection are no reason to refuse.
	orderedQuiet = 250 * time.Millisecond
	orderedLooks = 4
	// When memory is short, every moment of watching is spent over the budget.
	shedQuiet = 50 * time.Millisecond
)

// order is work that the instance's goroutine does for someone who waits.
type order struct {
	do     func(context.Context) error
	result chan error
}

func (i *Instance) obey(ctx context.Context, do func(context.Context) error) error {
	o := order{do, make(chan error, 1)}
	select {
	case i.orders <- o:
	case <-i.retired:
		return errors.New("it is no longer managed")
	case <-ctx.Done():
		return ctx.Err()
	}
	select {
	case err := <-o.result:
		return err
	case <-ctx.Done():
		return ctx.Err()
	}
}

// AwaitWarm returns once a wake that is under way is complete, with its memory back.
func (i *Instance) AwaitWarm(ctx context.Context) error {
	return i.obey(ctx, func(ctx context.Context) error {
		i.notBefore = time.Time{}
		i.finishWake(ctx)
		if now := i.Snapshot(); now.State != Warm {
			return fmt.Errorf("it is %s: %s", now.State, now.Reason)
		}
		return nil
	})
}

// Evict puts the function to sleep until its next call or predicted call, and returns when that
// is done. With stop it deletes the task or fails.
func (i *Instance) Evict(ctx context.Context, stop bool) error {
	return i.orderEviction(ctx, "it was evicted by hand", stop, false)
}

// Shed is Evict for the sake of memory: without swap it stops the function if it may.
func (i *Instance) Shed(ctx context.Context, reason string) error {
	return i.orderEviction(ctx, reason, false, true)
}

func (i *Instance) orderEviction(ctx context.Context, reason string, stop, forMemory bool) error {
	return i.obey(ctx, func(ctx context.Context) (err error) {
		var holdUntil time.Time
		var judged uint64
		var evicted bool
		i.locked(func() { holdUntil, judged, evicted = i.holdUntil, i.judged, i.evicted })
		for range orderedLooks {
			if err = i.evictNow(ctx, reason, stop, forMemory); !errors.Is(err, ErrBusy) || forMemory {
				break
			}
		}
		if err != nil {
			i.locked(func() {
				// A hold that came meanwhile stays.
				if i.judged, i.evicted = judged, evicted; holdUntil.After(i.holdUntil) {
					i.holdUntil = holdUntil
				}
			})
		}
		return err
	})
}

func (i *Instance) evictNow(ctx context.Context, reason string, stop, forMemory bool) error {
	i.finishWake(ctx)
	if err := i.refresh(ctx); err != nil && ctx.Err() == nil && errors.Is(err, context.Canceled) {
		return busy("it has just been woken")
	} else if err != nil {
		return err
	}
	if forMemory && i.Snapshot().Held {
		return busy("it has just been preloaded")
	}
	i.locked(func() { i.holdUntil, i.judged, i.evicted, i.surveyed = time.Time{}, i.totalCalls(), true, nil })
	now := i.Snapshot()
	switch {
	case now.State == Stopped || now.State == Hibernated && !stop:
		return nil
	case now.State != Warm && now.State != Hibernated:
		return unfit(fmt.Sprintf("it is %s: %s", now.State, now.Reason))
	}
	if err := i.mayHibernate(); err != nil {
		return err
	}
	i.quiet = i.task.sample()
	quiet := orderedQuiet
	if forMemory {
		quiet = shedQuiet
	}
	if err := sleep(ctx, quiet); err != nil {
		return err
	}
	if err := i.quietSince(); err != nil {
		return err
	}
	if forMemory && !i.task.canSwap() {
		// Hibernating would free next to nothing.
		_, _ = i.survey(i.task)
		if err := i.mayStop(false); err != nil {
			return err
		}
		now.Evict = DepthStop
	}
	return i.evict(ctx, reason, stop || now.Evict == DepthStop, stop)
}
