package stopping

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"github.com/containerd/containerd/api/services/tasks/v1"
	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/pkg/cio"
	"github.com/containerd/errdefs"
	"github.com/containerd/errdefs/pkg/errgrpc"

	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

const (
	// createdGrace is how long a task that someone has created, and not started, is left to them.
	createdGrace = 3 * time.Second
	// hurriedGrace is what remains of a function's time to exit once a caller is waiting.
	hurriedGrace = time.Second
)

// ErrDisowned says that a stopped container is not the agent's to start: it was deleted or
// replaced, an operator has stopped it, or only its platform can give it a network.
var ErrDisowned = errors.New("it is not the agent's to start")

// deleteTask ends the task pid gracefully. The end of hurry shortens the grace.
func (s *Stop) deleteTask(ctx, hurry context.Context, pid int) error {
	container, err := s.node.Containerd.LoadContainer(ctx, s.ref.ID)
	if err != nil {
		return err
	}
	task, err := container.Task(ctx, nil)
	if err == nil && int(task.Pid()) == pid {
		signal, unreadable := containerd.GetStopSignal(ctx, container, syscall.SIGTERM)
		if unreadable != nil {
			signal = syscall.SIGTERM
		}
		switch status, _ := task.Status(ctx); status.Status {
		case containerd.Created:
			signal = syscall.SIGKILL
		case containerd.Paused:
			return errors.New("someone has paused the task")
		}
		if err = s.awaitExit(ctx, hurry, task, signal); err == nil {
			_, err = task.Delete(ctx)
		}
	}
	if err != nil && !errdefs.IsNotFound(err) {
		return fmt.Errorf("stop the task: %w", err)
	}
	return nil
}

func (s *Stop) awaitExit(ctx, hurry context.Context, task containerd.Task, signal syscall.Signal) error {
	exited, err := task.Wait(ctx)
	if err != nil {
		return err
	}
	if err := task.Kill(ctx, signal); err != nil && !errdefs.IsNotFound(err) {
		return err
	}
	grace, hurried := time.After(s.node.StopTimeout), hurry.Done()
	for {
		select {
		case status := <-exited:
			return errgrpc.ToNative(status.Error())
		case <-hurried:
			grace, hurried = time.After(min(hurriedGrace, s.node.StopTimeout)), nil
		case <-grace:
			if err := task.Kill(ctx, syscall.SIGKILL, containerd.WithKillAll); err != nil && !errdefs.IsNotFound(err) {
				return err
			}
		}
	}
}

func (s *Stop) launch(ctx context.Context, patience time.Duration, created func(pid int)) (int, error) {
	hurry, cancel := context.WithCancel(ctx)
	cancel()
	defer func() { s.inherited = false }()
	for began := time.Now(); ; time.Sleep(50*time.Millisecond + time.Since(began)/10) {
		c, err := s.node.Containerd.Inspect(ctx, s.ref)
		// A half-made task is the dead agent's, or has been left for too long.
		stale := s.inherited || time.Since(began) > createdGrace
		switch {
		case errdefs.IsNotFound(err):
			return 0, ErrDisowned
		case err != nil:
		case s.record.isOver(c):
			return c.PID, nil
		case !s.IsRecorded(c) || s.record.Netns == "" || isHalted(ctx, c):
			return 0, ErrDisowned
		case c.Status == probes.TaskNone && s.inherited && isBeingCleanedUp(s.ref):
			// containerd clears up after a shim by name, and would take a new task with it.
			err = errors.New("containerd is still clearing up its last task")
		case c.Status == probes.TaskNone:
			var pid int
			if pid, err = s.create(ctx, created); err == nil {
				return pid, nil
			}
			if errdefs.IsAlreadyExists(err) && stale {
				// A shim that has lost its task answers to nothing but this.
				_, _ = s.node.Containerd.TaskService().Delete(ctx, &tasks.DeleteTaskRequest{ContainerID: s.ref.ID})
			}
		case c.Status == probes.TaskCreated && !stale:
		default:
			if err = s.deleteTask(ctx, hurry, c.PID); err == nil {
				continue
			}
		}
		passing := err == nil || s.inherited || errdefs.IsUnavailable(err) || errdefs.IsDeadlineExceeded(err) || errdefs.IsAlreadyExists(err)
		if !passing || time.Since(began) > max(patience, 2*createdGrace) {
			return 0, fmt.Errorf("start a task: %w", err)
		}
		s.node.Log.Debug("waiting to start", "container", s.ref.String(), "error", err)
	}
}

func isHalted(ctx context.Context, c probes.Container) bool {
	group, _ := platform.ByLabels().Group(ctx, platform.Container{Ref: c.Ref, Labels: c.Labels})
	return group.Halted
}

func (s *Stop) create(ctx context.Context, created func(pid int)) (int, error) {
	container, err := s.node.Containerd.LoadContainer(ctx, s.ref.ID)
	if err != nil {
		return 0, err
	}
	streams, err := openIO(s.record)
	if err != nil {
		return 0, err
	}
	defer streams.Close()
	task, err := container.NewTask(ctx, func(string) (cio.IO, error) { return streams, nil }, s.withRecordedOptions(container))
	if err != nil {
		return 0, err
	}
	pid := int(task.Pid())
	created(pid)
	// After a failure the server may still have SO_REUSEADDR, or is tried again.
	_ = probes.FreePorts(s.record.Netns, s.record.tcpPorts())
	if err := task.Start(ctx); err != nil {
		return 0, errors.Join(err, s.deleteTask(ctx, ctx, pid))
	}
	return pid, nil
}
