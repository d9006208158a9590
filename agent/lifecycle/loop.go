package lifecycle

import (
	"context"
	"errors"
	"time"
)

const (
	// A step that failed is tried again after a pause that doubles between these.
	firstBackoff, longestBackoff = time.Second, 30 * time.Second
	// never is the pause of an instance that has nothing to do until it is poked.
	never = 24 * time.Hour
)

// run is the instance's goroutine. However it ends, it leaves the function awake.
func (i *Instance) run(ctx context.Context) error {
	for ctx.Err() == nil {
		select {
		case <-time.After(i.step(ctx)):
		case <-i.kick:
		case order := <-i.orders:
			order.result <- order.do(ctx)
		case <-ctx.Done():
		}
	}
	return i.letGo("the agent is stopping", (*parking).abandon)
}

// step moves the instance towards the state that is wanted, and says when to look again.
func (i *Instance) step(ctx context.Context) time.Duration {
	i.finishWake(ctx)
	var stale, gateDue bool
	i.locked(func() { stale, gateDue, i.gateDue = i.stale, i.gateDue, false })
	pause := never
	if stale && i.refresh(ctx) != nil && i.manager.Connected() == nil {
		pause = firstBackoff
	}
	if gateDue {
		i.checkGate()
	}
	return min(pause, i.advance(ctx))
}

func (i *Instance) advance(ctx context.Context) time.Duration {
	i.mu.Lock()
	state, wanted, woken, frozen, hold := i.state, i.wanted(), i.rousing != nil, i.frozen, time.Until(i.holdUntil)
	i.mu.Unlock()
	wait := time.Until(i.notBefore)
	switch {
	case state == Warm && frozen:
		return firstBackoff
	case state == Stopped && woken:
		return wait
	case state.Asleep() && wanted:
		i.preload(ctx)
		return 0
	case state != Warm && state != Hibernated:
		return never
	case wanted:
		i.quiet = quietSample{}
		if hold > 0 {
			return hold
		}
		return never
	case wait > 0:
		return wait
	}

	again, err := i.evictWhenQuiet(ctx)
	switch {
	case err == nil || ctx.Err() != nil:
		return again
	case errors.Is(err, ErrBusy):
		again = i.manager.Quiet
	case errors.Is(err, ErrUnfit):
		again = never
	default:
		i.log.Warn("eviction failed", "error", err)
		again = i.backOff()
	}
	i.locked(func() {
		if i.state == Warm {
			i.reason = "not evicted, because " + why(err)
		}
	})
	return again
}

// backOff holds back the step that has just failed, for longer each time.
func (i *Instance) backOff() time.Duration {
	i.backoff = min(max(2*i.backoff, firstBackoff), longestBackoff)
	i.notBefore = time.Now().Add(i.backoff)
	return i.backoff
}

// letGo undoes all that the agent has done to the container, and stops watching its task.
// giveUp ends the stop of a function that will not start.
func (i *Instance) letGo(why string, giveUp func(*parking, context.Context) error) (err error) {
	i.locked(func() { i.rouse(why, rousing{at: time.Now()}) })
	if i.parking != nil {
		if err = i.start(); err != nil && i.parking != nil {
			ctx, cancel := i.parking.context()
			defer cancel()
			err = errors.Join(err, giveUp(i.parking, ctx))
			i.parking = nil
		}
	}
	i.dropTask()
	return err
}
