package lifecycle

import (
	"context"
	"errors"
	"slices"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// stopObstacle is nil when the function could be stopped now.
func (i *Instance) stopObstacle(known facts, use *stopping.Use, intent machine.Intent) error {
	switch {
	case known.labels.Evict == labels.DepthHibernate:
		return machine.Unfit("its label spes.evict is hibernate")
	case known.group.Halted:
		return machine.Unfit("a label says that an operator has stopped it, so it would not be started again")
	case i.manager.sharesNetns(i, known.container.Netns):
		return machine.Unfit("another function is in its network namespace")
	}
	return stopping.Obstacle(known.container, use, intent)
}

func (w *worker) shutGate(intent machine.Intent) error {
	c, t := w.facts.container, w.facts.task
	ports := t.lastUse().Ports
	w.stop = w.manager.stops(w.source.client).New(c)
	if intent == machine.Unasked && stopping.HasClient(c) {
		return machine.Unfit("a client is attached to its output")
	}
	w.weigh()
	if err := w.stop.Shut(ports, wakePath{w.Instance}.Knocked); err != nil {
		return err
	}
	use, err := t.survey()
	if err == nil && (w.stopObstacle(w.facts, use, intent) != nil || !slices.Equal(use.Ports, ports)) {
		return machine.Busy("it has just begun some work")
	}
	return err
}

func (w *worker) terminate(hurry context.Context) error {
	t := w.facts.task
	// Without CONFIG_INET_DIAG_DESTROY the function closes them itself, as it exits.
	_ = t.lastUse().HangUp(t.pid)
	err := w.stop.Terminate(hurry)
	w.setTask(nil)
	w.log.Debug("stopped", "error", err)
	return err
}

// inherit takes over a stop that an earlier agent made, or that could not be ended.
func (w *worker) inherit(c probes.Container) (inherited bool, err error) {
	stop, err := w.manager.stops(w.source.client).Inherit(w.ref, c.Labels)
	if errors.Is(err, stopping.ErrForeign) {
		return false, nil
	} else if stop == nil {
		return false, err
	}
	// Only the clean-up is left for a task that this agent has seen through.
	if t := w.facts.task; stop.Lapsed() || t != nil && t.pid == c.PID && stop.IsOver(c) {
		return false, stop.Finish()
	}
	w.setTask(nil)
	w.stop = stop
	// Without a new gate the old one goes on dropping SYNs, and callers retransmit.
	_ = stop.PlaceGate(wakePath{w.Instance}.Knocked)
	return true, nil
}

func (w *worker) checkGate() (lost bool) {
	if lost = w.stop.GateLost(); lost {
		w.manager.detached.Add(1)
	}
	return lost
}

func (w *worker) start() machine.Started {
	pid, err := w.stop.Start(w.facts.labels.Ready, w.manager.patience(), func(pid int) { w.learn(func(f *facts) { f.ownPID = pid }) })
	if errors.Is(err, stopping.ErrDisowned) {
		return machine.Started{Disowned: true}
	}
	if w.failure = err; err == nil {
		// The probe comes after the wait for readiness, which is no call, and before the callers.
		w.adoptTask(pid)
		w.log.Debug("started", "by", w.Snapshot().WokenBy)
	}
	return machine.Started{Err: err}
}

func (w *worker) openGate(abandon bool) error {
	stop := w.stop
	if w.stop = nil; abandon {
		return stop.Abandon()
	}
	w.failure = nil
	return stop.Finish()
}
