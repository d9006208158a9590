package lifecycle

import (
	"cmp"
	"context"
	"regexp"

	"github.com/containerd/errdefs"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// inspect brings the instance's facts into line with containerd.
func (w *worker) inspect(ctx context.Context) machine.Inspected {
	found, err := w.find(ctx)
	if err == nil {
		found.Rules = w.facts.rules()
		return found
	}
	if ctx.Err() != nil {
		w.step(machine.Noticed{}, nil)
	}
	// When containerd is back, every instance is told to look.
	return machine.Inspected{Failed: true, Retry: w.manager.reaches(w.source)}
}

func (w *worker) find(ctx context.Context) (found machine.Inspected, err error) {
	c, err := w.source.client.Inspect(ctx, w.ref)
	var group platform.Group
	if err == nil {
		group, err = w.manager.describe(ctx, w.source, w.ref, c.Labels)
	} else if errdefs.IsNotFound(err) {
		err = nil
		w.source.mislabelled.note(w.ref, nil)
	}
	if err != nil {
		return found, err
	}
	managed := labels.Selected(group)
	if managed {
		w.relabel(c, group)
	}
	if w.stop == nil {
		if inherited, err := w.inherit(c); inherited || err != nil {
			return machine.Inspected{Sight: machine.SawStop}, err
		}
	}

	t := w.facts.task
	switch {
	case !managed:
		w.setTask(nil)
		return machine.Inspected{Sight: machine.SawNothing}, nil
	case w.stop != nil:
		return machine.Inspected{Sight: machine.SawStop, Overruled: w.stop.IsOver(c) || !w.stop.IsRecorded(c) || group.Halted}, nil
	case c.Status == probes.TaskNone || c.Status == probes.TaskExited:
		w.setTask(nil)
		return machine.Inspected{Sight: machine.SawNoTask}, nil
	case t == nil || t.pid != c.PID || t.probeLost():
		if !w.manager.sharesNetns(w.Instance, c.Netns) {
			_ = stopping.RemoveGate(c.Netns)
		}
		// A task that is only created gets its probe too, and so misses no request.
		w.adoptTask(c.PID)
		found.NewTask = true
	}
	w.findMembers(ctx)
	if c.Status == probes.TaskRunning && w.facts.task.frozen() {
		c.Status = probes.TaskPaused
	}
	found.Sight = map[probes.TaskStatus]machine.Sight{
		probes.TaskCreated: machine.SawNoTask, probes.TaskRunning: machine.SawRunning, probes.TaskPaused: machine.SawPaused,
	}[c.Status]
	return found, nil
}

func (w *worker) relabel(c probes.Container, group platform.Group) {
	parsed := labels.Parse(group)
	w.learn(func(f *facts) { f.container, f.group, f.labels = c, group, parsed })
}

// ownKernel matches the shims of gVisor and Kata.
var ownKernel = regexp.MustCompile(`runsc|kata`)

func (f facts) rules() machine.Rules {
	var keep, unwatched string
	if f.labels.Pinned {
		keep = "it is pinned"
	} else if f.labels.Evict == labels.DepthNever {
		keep = "its label spes.evict is never"
	}
	if ownKernel.MatchString(f.container.Runtime) {
		unwatched = "its calls cannot be seen: the runtime " + f.container.Runtime + " keeps its sockets out of the node's kernel"
	} else if f.task != nil && !f.task.watched() {
		unwatched = "its calls cannot be seen: " + f.task.unwatched.Error()
	}
	return machine.Rules{
		Keep: keep != "", Stop: f.labels.Evict == labels.DepthStop,
		NoSleep: cmp.Or(f.labels.Problem, keep, unwatched), NoStop: f.group.NoStop,
	}
}
