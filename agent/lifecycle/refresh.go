package lifecycle

import (
	"context"
	"errors"
	"time"

	"github.com/containerd/errdefs"

	"github.com/spes/spes/probes"
)

// notice takes an event from containerd.
func (i *Instance) notice(event probes.Event) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if event.Exec {
		// runc refuses to exec in a frozen cgroup v2, so this cannot wait for the probe.
		i.rouse("an exec", rousing{at: time.Now()})
		i.holdUntil = time.Now().Add(max(execHold, time.Until(i.holdUntil)))
	}
	if event.StartedPID != 0 && event.StartedPID != i.ownPID {
		i.calls++
		i.tally.Starts++
		if i.state == Stopped || i.state == starting {
			i.outcome = outcomeCold
		}
	}
	i.stale = true
	i.poke()
}

// execHold covers the time from containerd's notice of an exec until its process is there.
const execHold = 2 * time.Second

// refresh brings the instance into line with containerd. Events only say when to look, so their
// order and their loss do not matter.
func (i *Instance) refresh(ctx context.Context) error {
	i.locked(func() { i.stale, i.looking = false, true })
	defer i.locked(func() { i.looking = false })
	// A wake goes first, unless it is itself waiting out a back-off.
	if i.parking == nil || time.Now().After(i.notBefore) {
		var cancel context.CancelFunc
		ctx, cancel = i.interruptible(ctx)
		defer cancel()
	}
	c, err := i.manager.Containerd.Inspect(ctx, i.ref)
	if err != nil && !errdefs.IsNotFound(err) {
		i.locked(func() { i.stale = true })
		return err
	}
	managed := err == nil && selected(i.ref, c.Labels)
	if managed {
		i.relabel(c)
	}
	if record, found := readStopRecord(c.Labels); found && i.parking == nil {
		if err := i.inherit(record, c); err != nil {
			i.locked(func() { i.stale = true })
			return err
		}
	}
	if !managed {
		if err := i.letGo("the end of its management", (*parking).finish); err != nil {
			i.log.Error("could not start a function that is no longer managed", "error", err)
		}
		i.settle(Absent, "its container was deleted, or is no longer selected")
		return nil
	}
	if i.parking != nil {
		i.refreshParked(c)
		return nil
	}

	var outdated bool
	i.locked(func() {
		outdated = i.task != nil && (i.task.pid != c.PID || c.Status == probes.TaskExited || errors.Is(i.task.blind, probes.ErrDetached))
	})
	if outdated {
		i.dropTask()
	}
	if c.Status == probes.TaskNone || c.Status == probes.TaskExited {
		i.settle(Exited, "its task has ended, and not by the agent's doing")
		return nil
	}
	if i.task == nil {
		if !i.manager.sharesNetns(i, c.Netns) {
			removeOrphanGate(c)
		}
		i.adoptTask(c.PID)
	}
	switch c.Status {
	case probes.TaskCreated:
		i.settle(Exited, "its task has not been started")
	case probes.TaskPaused:
		i.yieldToPause()
	default:
		i.locked(func() {
			if i.state == Exited || i.state == Absent || i.state == Paused {
				i.state, i.reason = Warm, "its task is running"
			}
		})
	}
	return nil
}

func (i *Instance) relabel(c probes.Container) {
	labels := parseLabels(i.ref, c.Labels)
	i.mu.Lock()
	first, changed := i.container.ID == "", labels != i.labels
	i.container, i.labels = c, labels
	i.mu.Unlock()
	if owner := orchestrator(c); first && owner != "" {
		i.log.Warn("this container is watched but never evicted, since " + owner + " owns it")
	}
	if (first || changed) && labels.Problem != "" {
		i.log.Warn("this container is never evicted, since " + labels.Problem)
	}
}

// settle records a state that someone else has brought about.
func (i *Instance) settle(state State, reason string) {
	i.locked(func() { i.state, i.reason, i.rousing = state, reason, nil })
}

// yieldToPause leaves a paused task paused. On cgroup v2 alone the pause shares the agent's
// freezer; on hybrid cgroups it has the v1 freezer, and the agent's freeze must be undone.
func (i *Instance) yieldToPause() {
	i.locked(func() {
		if root, _ := UnifiedRoot(); root == cgroupMount {
			i.frozen = false
		}
		i.thaw()
		i.state, i.reason, i.rousing = Paused, "someone else paused its task", nil
	})
}

func (i *Instance) adoptTask(pid int) {
	t := &task{pid: pid}
	group, err := openCgroup(pid)
	if err == nil {
		t.cgroup, t.pager.cgroup = group, group
		if i.manager.Probes == nil {
			err = errors.New("eBPF is not available")
		} else {
			t.watch, err = i.manager.Probes.Watch(group.dir, handler{i})
		}
	}
	if t.blind = err; err != nil && i.manager.Probes != nil && parentOf(pid) != 0 {
		i.log.Warn("this container's requests cannot be seen, so it is never evicted", "error", err)
	}
	i.locked(func() {
		if i.task = t; i.wish.Lead && t.watch != nil {
			t.watch.Lead()
		}
	})
}

// dropTask thaws too: runc cannot start a new task in a frozen cgroup.
func (i *Instance) dropTask() {
	t := i.task
	if t == nil {
		return
	}
	var frozen bool
	i.locked(func() {
		if i.state == hibernating || i.state == Hibernated {
			i.become(Warm)
		}
		if i.state == Warm {
			i.state, i.rousing = Exited, nil
		}
		i.thaw()
		frozen = i.frozen
		i.calls, i.task, i.frozen = i.totalCalls(), nil, false
	})
	if t.watch != nil {
		t.watch.Close()
	}
	if t.cgroup != nil {
		if i.marked && !frozen {
			unmark(t.cgroup.dir)
		}
		t.cgroup.close()
	}
	i.marked, i.quiet = false, quietSample{}
}

// checkProbe wakes a sleeper whose probe has gone, and asks for a new probe. It reports whether
// a task that still runs had lost one.
func (i *Instance) checkProbe() (lost bool) {
	i.mu.Lock()
	defer i.mu.Unlock()
	t := i.task
	// The agent's own stop removes the cgroup, and the probe with it.
	if t == nil || t.blind != nil || i.state == stopping || i.state == starting || t.watch.Check() == nil {
		return false
	}
	t.blind = probes.ErrDetached
	i.rouse("the loss of its probe", rousing{at: time.Now()})
	i.stale = true
	i.poke()
	return parentOf(t.pid) != 0
}
