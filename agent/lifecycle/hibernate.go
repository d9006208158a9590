package lifecycle

import (
	"context"
	"errors"
	"time"
)

// hibernate freezes the function and pages it out. baseline is its traffic when it was found quiet.
//
// The order is what loses no request: arm the probe, look for work that came before that, record
// the freeze, and freeze under the same lock that a wake takes.
func (i *Instance) hibernate(ctx context.Context, baseline uint64, reason string) error {
	t := i.task
	var state State
	var frozen bool
	i.locked(func() {
		if state, frozen = i.state, i.frozen; state == Warm {
			t.watch.Arm(baseline)
		}
	})
	if frozen {
		return nil
	}
	i.weigh()
	freeze, err := i.prepareFreeze(t)
	paging, cancel := i.interruptible(ctx)
	defer cancel()
	i.locked(func() {
		if err == nil && (i.wanted() || i.rousing != nil || t.blind != nil || !t.watch.Undisturbed()) {
			err = busy("a call has just come, or is expected")
		}
		if err == nil && freeze {
			err = t.cgroup.freeze()
			i.frozen = err == nil
		}
		if err != nil {
			if i.state == Warm {
				t.watch.Disarm()
			}
			return
		}
		if i.become(hibernating) {
			i.fallAsleep(reason)
		}
		if i.reason = reason; !freeze {
			i.reason += "; it is paged out but not frozen, since it has both an open connection and work of its own"
		}
	})
	if err != nil {
		i.poke() // to remove the mark
		return err
	}

	if freeze {
		if err := t.cgroup.awaitFrozen(paging); errors.Is(err, ErrUnfit) {
			i.locked(func() { i.rouse("a freeze that did not complete", rousing{at: time.Now()}) })
			i.log.Warn("freeze rolled back", "error", why(err))
			i.backOff()
			return err
		}
	}
	leave := i.manager.pageOuts.enter(paging, 0)
	if paging.Err() == nil {
		t.pager.pageOut(paging)
	}
	leave()
	i.locked(func() {
		if i.become(Hibernated); i.state != Hibernated {
			err = busy("it was woken by " + i.wokenBy)
		}
	})
	if err == nil {
		i.backoff = 0
		i.log.Debug("hibernated", "frozen", freeze)
	}
	return err
}

// prepareFreeze decides whether the function may be frozen, and if so records that it will be.
//
// A frozen function's timers stand still. With a connection open that can stall a stream, miss a
// heartbeat, or make an overdue idle timeout reset the very request that wakes it. Such a
// function is paged out and left to run.
func (i *Instance) prepareFreeze(t *task) (freeze bool, err error) {
	sockets, err := i.survey(t)
	switch {
	case err != nil:
		return false, err
	case sockets.Busy != "":
		return false, busy(sockets.Busy)
	case sockets.Unsettled || sockets.restless:
		return false, nil
	}
	i.marked = true
	return true, t.cgroup.mark(i.manager.Owner)
}
