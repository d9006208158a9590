package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// busyCPU is the share of a core that counts as real work.
	busyCPU = 0.05
	// shutdownTime is how long a function that was told to exit is left alone.
	shutdownTime = time.Minute
)

// quietSample starts a period in which a function must show no sign of use.
type quietSample struct {
	at      time.Time
	traffic uint64
	cpu     time.Duration
}

func (t *task) sample() quietSample {
	return quietSample{time.Now(), t.watch.Traffic(), t.cgroup.cpuTime()}
}

func (t *task) canSwap() bool { return ReadNodeMemory().HasSwap() && t.cgroup.maySwap() }

// quietSince ends the period that began with the last sample, and begins the next.
func (i *Instance) quietSince() error {
	before, now := i.quiet, i.task.sample()
	i.quiet = now
	switch share := float64(now.cpu-before.cpu) / float64(now.at.Sub(before.at)); {
	case now.traffic != before.traffic:
		return busy("it is sending or receiving")
	case share > busyCPU:
		return busy(fmt.Sprintf("it is using %.0f%% of a core", 100*share))
	case i.task.watch.TerminatedWithin(shutdownTime):
		return busy("it has been told to exit")
	case hasExec(i.task.cgroup.processes(), i.task.pid):
		return busy("an exec is running in it")
	}
	return nil
}

// evictWhenQuiet takes a function that is not wanted one step deeper, and says when to look again.
func (i *Instance) evictWhenQuiet(ctx context.Context) (time.Duration, error) {
	i.mu.Lock()
	state, frozen, blind := i.state, i.frozen, i.task == nil || i.task.blind != nil
	stop := i.labels.Evict == DepthStop || state == Hibernated && i.wish.Distant && time.Since(i.asleepSince) > i.manager.StopAfter
	i.mu.Unlock()
	if blind {
		return never, i.mayHibernate()
	}
	if frozen && (!stop || i.mayStop(false) != nil) {
		return never, nil
	}
	if i.quiet.at.IsZero() {
		i.quiet = i.task.sample()
	}
	if wait := i.manager.Quiet - time.Since(i.quiet.at); wait > 0 {
		return wait, nil
	}
	err := i.quietSince()
	if err == nil {
		err = i.evict(ctx, "no call is expected", stop || !i.task.canSwap(), false)
	}
	if errors.Is(err, ErrBusy) && !frozen {
		i.locked(func() { i.rouse("its own work", rousing{at: time.Now()}) })
	}
	// The next slot brings the next look.
	return never, err
}

// evict puts a quiet function to sleep. With stop it goes that deep if it may; it settles for
// hibernation unless the stop was ordered.
func (i *Instance) evict(ctx context.Context, reason string, stop, ordered bool) error {
	t, baseline := i.task, i.quiet.traffic
	// Someone may have paused or replaced the task, or changed its labels.
	if err := i.refresh(ctx); err != nil {
		return busy("containerd cannot say what state it is in")
	}
	state := i.Snapshot().State
	if i.task != t || state != Warm && state != Hibernated {
		return busy("its task has just changed")
	}
	sockets, err := i.survey(t)
	if err != nil {
		return err
	}
	if err := i.mayHibernate(); err != nil {
		return err
	}
	if sockets.Busy != "" {
		return busy(sockets.Busy)
	}
	if stop && !ordered && i.Snapshot().Evict == DepthAuto && isFIFO(i.container.Stdout) && i.mayStop(false) == nil && hasClient(i.container.Stdout) {
		i.locked(func() { t.unstoppable = "a client is attached to its output" })
	}
	if err := i.mayStop(ordered); stop && ordered && err != nil {
		return err
	} else if stop && err == nil && !i.manager.DryRun {
		if err := i.stop(baseline, reason, ordered); ordered || !errors.Is(err, ErrUnfit) {
			return err
		}
	}
	if i.manager.DryRun {
		return unfit("this is a dry run; it would be asleep now")
	}
	return i.hibernate(ctx, baseline, reason)
}

// weigh remembers what a warm function holds, counting what it has not yet fetched from swap.
func (i *Instance) weigh() {
	resident, swapped := i.Memory()
	i.locked(func() {
		if i.state == Warm {
			i.warmBytes = resident + swapped
		}
	})
}
