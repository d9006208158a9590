package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/containerd/containerd/api/services/tasks/v1"
	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/pkg/cio"
	"github.com/containerd/errdefs"
	"github.com/containerd/errdefs/pkg/errgrpc"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/probes"
)

const (
	// createdGrace is how long a task that someone has created, and not started, is left to them.
	createdGrace = 3 * time.Second
	// hurriedGrace is what remains of a function's time to exit once a caller is waiting.
	hurriedGrace = time.Second
	// operationSlack is the time allowed to containerd, on top of the function's own.
	operationSlack = 30 * time.Second

	firstEphemeralPort = 32768
)

// errReplaced says that the stopped container was deleted or redeployed.
var errReplaced = errors.New("its container was deleted or replaced")

// parking is the containerd side of one stop, from the record until the function serves again.
// Every step can be repeated, so the agent and `spes release` can pick up after any crash.
type parking struct {
	Options
	ref    probes.Ref
	record stopRecord
	// gate is nil on faasd, and in `spes release`.
	gate *probes.Gate
	// inherited is set when the process that made the stop has died. containerd cancels a dead
	// client's requests halfway, and what they leave has to be cleared.
	inherited bool
	// netns keeps a faasd task's namespace for its CNI DEL.
	netns      *os.File
	leaseFreed bool
}

// context does not end with the agent's: a step cut in half is harder to undo than to finish.
func (p *parking) context() (context.Context, context.CancelFunc) {
	return context.WithTimeout(p.ref.Context(context.Background()), p.StopTimeout+p.StartTimeout+operationSlack)
}

func (p *parking) holdNetns(pid int) {
	if p.record.Netns == "" && p.netns == nil {
		p.netns, _ = os.Open(procPath(pid, "ns/net"))
	}
}

func (p *parking) dropNetns() {
	p.netns.Close()
	p.netns = nil
}

// terminate ends the task pid gracefully, and deletes it. The end of hurry shortens the grace.
func (p *parking) terminate(ctx, hurry context.Context, pid int) error {
	container, err := p.Containerd.LoadContainer(ctx, p.ref.ID)
	if err != nil {
		return err
	}
	task, err := container.Task(ctx, nil)
	if err == nil && int(task.Pid()) == pid {
		signal, _ := containerd.GetStopSignal(ctx, container, syscall.SIGTERM)
		switch status, _ := task.Status(ctx); status.Status {
		case containerd.Created:
			signal = syscall.SIGKILL
		case containerd.Paused:
			return errors.New("someone has paused the task")
		}
		p.holdNetns(pid)
		if err = p.awaitExit(ctx, hurry, task, signal); err == nil {
			_, err = task.Delete(ctx)
		}
	}
	if err != nil && !errdefs.IsNotFound(err) {
		return fmt.Errorf("stop the task: %w", err)
	}
	return p.freeLease(ctx, pid)
}

func (p *parking) awaitExit(ctx, hurry context.Context, task containerd.Task, signal syscall.Signal) error {
	exited, err := task.Wait(ctx)
	if err != nil {
		return err
	}
	if err := task.Kill(ctx, signal); err != nil && !errdefs.IsNotFound(err) {
		return err
	}
	grace, hurried := time.After(p.StopTimeout), hurry.Done()
	for {
		select {
		case status := <-exited:
			return errgrpc.ToNative(status.Error())
		case <-hurried:
			grace, hurried = time.After(min(hurriedGrace, p.StopTimeout)), nil
		case <-grace:
			if err := task.Kill(ctx, syscall.SIGKILL, containerd.WithKillAll); err != nil && !errdefs.IsNotFound(err) {
				return err
			}
		}
	}
}

func (p *parking) freeLease(ctx context.Context, pid int) error {
	if p.record.Netns != "" {
		return nil
	}
	defer p.dropNetns()
	p.leaseFreed = true
	return p.Faasd.detach(ctx, p.ref, pid, p.netns)
}

// launch sees to it that a task runs, and returns its PID. It calls created for a task of its
// own making, before that starts. Trouble with containerd is retried for patience.
func (p *parking) launch(ctx context.Context, patience time.Duration, created func(pid int)) (int, error) {
	hurry, cancel := context.WithCancel(ctx)
	cancel()
	// On faasd the gateway may be making a task at this very moment.
	ours := p.inherited && p.record.Netns != ""
	defer func() { p.inherited = false }()
	for began := time.Now(); ; {
		c, err := p.Containerd.Inspect(ctx, p.ref)
		if err == nil && !p.leaseFreed && c.PID != p.record.PID {
			// The stop may have been cut off between the task's deletion and this.
			_ = p.freeLease(ctx, p.record.PID)
		}
		switch {
		case errdefs.IsNotFound(err):
			return 0, errReplaced
		case err != nil:
		case p.record.isOver(c):
			return c.PID, nil
		case c.Labels[stoppedLabel] == "":
			return 0, errReplaced
		case c.Status == probes.TaskNone && p.inherited && isBeingCleanedUp(p.ref):
			// containerd clears up after a shim by name, and would take a new task with it.
			err = errors.New("containerd is still clearing up its last task")
		case c.Status == probes.TaskNone:
			var pid int
			if pid, err = p.create(ctx, created); err == nil {
				return pid, nil
			}
			if errdefs.IsAlreadyExists(err) && (ours || time.Since(began) > createdGrace) {
				// A shim that has lost its task answers to nothing but this.
				_, _ = p.Containerd.TaskService().Delete(ctx, &tasks.DeleteTaskRequest{ContainerID: p.ref.ID})
			}
		case c.Status == probes.TaskCreated && !ours && time.Since(began) < createdGrace:
		default:
			if err = p.terminate(ctx, hurry, c.PID); err == nil {
				continue
			}
		}
		passing := err == nil || p.inherited || errdefs.IsUnavailable(err) || errdefs.IsDeadlineExceeded(err) || errdefs.IsAlreadyExists(err)
		if !passing || time.Since(began) > max(patience, 2*createdGrace) {
			return 0, fmt.Errorf("start a task: %w", err)
		}
		p.Log.Debug("waiting to start", "container", p.ref.String(), "error", err)
		if err := sleep(ctx, 50*time.Millisecond+time.Since(began)/10); err != nil {
			return 0, err
		}
	}
}

func (p *parking) create(ctx context.Context, created func(pid int)) (int, error) {
	container, err := p.Containerd.LoadContainer(ctx, p.ref.ID)
	if err != nil {
		return 0, err
	}
	streams, err := openIO(p.record)
	if err != nil {
		return 0, err
	}
	defer streams.Close()
	task, err := container.NewTask(ctx, func(string) (cio.IO, error) { return streams, nil })
	if err != nil {
		return 0, err
	}
	pid := int(task.Pid())
	created(pid)
	if p.record.Netns == "" {
		p.holdNetns(pid)
		err = p.Faasd.attach(ctx, p.ref, pid)
	}
	if err == nil {
		err = task.Start(ctx)
	}
	if err != nil {
		return 0, errors.Join(err, p.terminate(ctx, ctx, pid))
	}
	return pid, nil
}

// awaitListening lets callers in as the ports open. A task that runs, and has not opened them
// all by the start timeout, is taken as it is. One that exits is deleted.
func (p *parking) awaitListening(ctx context.Context, pid int) error {
	if pidfd, err := unix.PidfdOpen(pid, 0); err == nil {
		defer unix.Close(pidfd)
		began := time.Now()
		for exited := 0; exited <= 0; {
			var ready []uint16
			if p.gate != nil {
				ready, _ = p.gate.Admit()
			} else {
				ready, _ = probes.Listening(pid, p.record.Ports)
			}
			waited := time.Since(began)
			missing := slices.ContainsFunc(p.record.Ports, func(port uint16) bool {
				// A port that the kernel chose will not be the same again.
				return port < firstEphemeralPort && !slices.Contains(ready, port)
			})
			if len(ready) > 0 && !missing || waited > p.StartTimeout {
				return nil
			}
			// Polling adds at most a fiftieth to the start-up.
			pause := unix.NsecToTimespec(int64(min(max(time.Millisecond, waited/50), 20*time.Millisecond)))
			exited, _ = unix.Ppoll([]unix.PollFd{{Fd: int32(pidfd), Events: unix.POLLIN}}, &pause, nil)
		}
	}
	// Callers need not wait for the clean-up.
	if p.gate != nil {
		p.gate.SetOpen(true)
	}
	return errors.Join(errors.New("its task exited before it listened"), p.terminate(ctx, ctx, pid))
}

// removeGate lets callers through to whatever is there now.
func (p *parking) removeGate() error {
	if gate := p.gate; gate != nil {
		p.gate = nil
		return gate.Close()
	}
	if p.record.Netns != "" {
		return probes.RemoveGate(p.record.Netns)
	}
	return nil
}

// finish ends the stop. The record goes last, so that a gate is never left without one.
func (p *parking) finish(ctx context.Context) error {
	p.dropNetns()
	if err := p.removeGate(); err != nil {
		return err
	}
	return p.record.erase(ctx, p.Containerd, p.ref)
}

// abandon gives up on a function that will not start. Its callers are refused, not left hanging,
// and the record stays for the next agent unless the restart monitor can take over.
func (p *parking) abandon(ctx context.Context) error {
	if p.record.Restart != "" {
		return p.finish(ctx)
	}
	p.dropNetns()
	return p.removeGate()
}
