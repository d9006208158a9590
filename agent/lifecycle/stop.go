package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/spes/spes/probes"
)

// stop deletes the function's task. The order is what loses no request: record the stop, shut
// the gate, make sure that nobody got in before that, and only then send the signal.
func (i *Instance) stop(baseline uint64, reason string, ordered bool) error {
	t, c := i.task, i.container
	p := &parking{Options: i.manager.Options, ref: i.ref, record: stopRecord{
		Boot: bootID(), PID: t.pid, Netns: c.Netns,
		Stdin: c.Stdin, Stdout: c.Stdout, Stderr: c.Stderr, Restart: c.Labels[restartLabel],
	}}
	i.locked(func() { p.record.Ports = i.surveyed.Ports })
	ctx, cancel := p.context()
	defer cancel()
	i.weigh()
	if err := i.shutGate(ctx, p, baseline, reason, ordered); err != nil {
		if undoErr := p.finish(ctx); undoErr != nil {
			// The next look at containerd finds the record, and undoes the rest.
			i.notice(probes.Event{})
		}
		return err
	}

	// From here on the way back is a new start.
	i.parking, i.notBefore, i.backoff = p, time.Time{}, 0
	p.record.Committed = true
	err := p.record.write(ctx, p.Containerd, i.ref)
	if p.record.Committed = err == nil; err == nil {
		hurry, cancel := i.interruptible(ctx)
		defer cancel()
		err = p.terminate(ctx, hurry, t.pid)
	}
	i.dropTask()
	i.locked(func() {
		if i.become(Stopped); err != nil {
			i.rouse("a stop that failed", rousing{at: time.Now()})
		}
	})
	i.log.Debug("stopped", "error", err)
	return err
}

// shutGate takes the instance to stopping, or fails with nothing done that finish cannot undo.
func (i *Instance) shutGate(ctx context.Context, p *parking, baseline uint64, reason string, ordered bool) error {
	t := i.task
	var called atomic.Bool
	var err error
	if p.record.Netns == "" {
		// Without faasd's network the task could not be started again.
		_, err = p.Faasd.network()
	}
	if err == nil {
		if err := p.record.write(ctx, p.Containerd, i.ref); err != nil {
			return err
		}
		err = i.placeGate(p, &called)
	}
	if err != nil {
		i.locked(func() { t.unstoppable = err.Error() })
		return unfit(err.Error())
	}
	sockets, err := i.survey(t)
	if err != nil {
		return err
	}
	if sockets.Busy != "" || sockets.Unsettled || !slices.Equal(sockets.Ports, p.record.Ports) {
		return busy("it has just begun some work")
	}
	if err := i.mayStop(ordered); err != nil {
		return err
	}
	i.locked(func() {
		if called.Load() || i.wanted() || i.rousing != nil || t.watch.Traffic() != baseline || !i.become(stopping) {
			err = busy("a call has just come, or is expected")
			return
		}
		i.fallAsleep(reason)
	})
	if err != nil {
		return err
	}
	// Without CONFIG_INET_DIAG_DESTROY the function closes them itself, as it exits.
	_ = sockets.HangUp(t.pid)
	i.locked(i.thaw)
	return nil
}

// placeGate gives a parking its gate, if it takes one. called is set before each knock, so that
// a knock which finds the instance not yet stopping is not lost.
func (i *Instance) placeGate(p *parking, called *atomic.Bool) (err error) {
	if p.record.Netns != "" && i.manager.Probes != nil {
		p.gate, err = i.manager.Probes.Gate(p.record.Netns, p.record.Ports, func(knock probes.Knock) {
			called.Store(true)
			handler{i}.Knocked(knock)
		})
	}
	return err
}

// inherit takes over a stop that an earlier agent made, or that could not be undone, and ends it.
func (i *Instance) inherit(record stopRecord, c probes.Container) error {
	p := &parking{Options: i.manager.Options, ref: i.ref, record: record, inherited: true}
	// Only the clean-up is left after a reboot, or for a task that this agent has seen through.
	if record.Boot != bootID() || i.task != nil && i.task.pid == c.PID && record.isOver(c) {
		ctx, cancel := p.context()
		defer cancel()
		return p.finish(ctx)
	}
	i.dropTask()
	i.parking = p
	i.locked(func() {
		i.state, i.rousing = Stopped, nil
		i.rouse("the agent's start", rousing{at: time.Now()})
	})
	// Without a new gate the old one goes on dropping SYNs, and callers retransmit.
	_ = i.placeGate(p, new(atomic.Bool))
	return nil
}

// refreshParked ends a stop once someone else has started or replaced the container.
func (i *Instance) refreshParked(c probes.Container) {
	if c.Status == probes.TaskRunning || c.Status == probes.TaskPaused || c.Labels[stoppedLabel] == "" {
		i.notBefore = time.Time{}
		i.locked(func() { i.rouse("a start by someone else", rousing{at: time.Now()}) })
	}
}

func (i *Instance) checkGate() {
	if p := i.parking; p != nil && p.gate != nil && p.gate.Check() != nil {
		i.manager.detached.Add(1)
		i.locked(func() { i.rouse("the loss of its gate", rousing{at: time.Now()}) })
	}
}

// start brings a stopped function back. After a failure its callers are refused until the next try.
func (i *Instance) start() error {
	p := i.parking
	ctx, cancel := p.context()
	defer cancel()
	var wake rousing
	i.locked(func() {
		if i.become(starting); i.rousing != nil {
			wake = *i.rousing
		}
	})
	if p.gate != nil {
		p.gate.SetOpen(false)
	}
	pid, err := p.launch(ctx, i.manager.patience(), func(pid int) { i.locked(func() { i.ownPID = pid }) })
	if err == nil {
		i.adoptTask(pid)
		err = p.awaitListening(ctx, pid)
	}
	if err != nil && !errors.Is(err, errReplaced) {
		if p.gate != nil {
			p.gate.SetOpen(true)
		}
		i.dropTask()
		retry := i.backOff()
		i.locked(func() {
			i.become(Stopped)
			i.reason = fmt.Sprintf("it failed to start (%v); its callers are refused until the next try", err)
		})
		i.log.Warn("start failed", "error", err, "retry_in", retry)
		return err
	}

	retried := i.backoff > 0
	i.parking, i.backoff, i.notBefore = nil, 0, time.Time{}
	i.locked(func() {
		if i.become(Warm); err != nil {
			i.state = Exited
		}
		i.reason, i.rousing, i.stale = "woken by "+i.wokenBy, nil, true
	})
	if took := time.Since(wake.at); err == nil && !retried {
		i.measureWake(took)
		if !wake.preload {
			i.manager.Woke(DepthStop, took)
		}
	}
	i.poke()
	i.log.Debug("started", "by", i.Snapshot().WokenBy)
	return p.finish(ctx)
}
