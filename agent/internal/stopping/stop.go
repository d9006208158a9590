package stopping

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/probes"
)

const (
	// operationSlack is the time allowed to containerd, on top of the function's own.
	operationSlack = 30 * time.Second
	// longestAdmission bounds how long callers are let in no faster than the function accepts them.
	longestAdmission = 10 * time.Second
)

// Node is what stops need of the node.
type Node struct {
	Containerd *probes.Containerd
	// Probes is nil where no gate can be placed. Callers then retransmit against an earlier one.
	Probes *probes.Probes
	Log    *slog.Logger
	// StopTimeout is a function's time to exit, and StartTimeout its time to be ready.
	StopTimeout, StartTimeout time.Duration
}

// Stop is one stop, from its record until the function serves again. It is for one goroutine.
// Its methods block, and take no context: a step cut in half is harder to undo than to finish.
type Stop struct {
	node   Node
	ref    probes.Ref
	record record
	gate   *probes.Gate
	// inherited is set when the process that made the stop has died. containerd cancels a dead
	// client's requests halfway, and what they leave has to be cleared.
	inherited bool
	// unproven is set for a record that may start nothing.
	unproven bool
}

// New prepares the stop of a running task. From Shut on, it must be ended with Finish.
func (n Node) New(c probes.Container) *Stop {
	return &Stop{node: n, ref: c.Ref, record: record{
		Boot: bootID(), Created: c.Created, PID: c.PID, Netns: c.Netns,
		Stdin: c.Stdin, Stdout: c.Stdout, Stderr: c.Stderr, Restart: c.Labels[restartLabel],
	}}
}

// Inherit takes over the stop that a container's labels record, and returns nil if there is none.
// A label that no agent wrote there gives ErrForeign.
func (n Node) Inherit(ref probes.Ref, labels map[string]string) (*Stop, error) {
	r, shown, err := n.prove(context.Background(), ref, labels)
	if shown == noRecord {
		return nil, err
	}
	s := &Stop{node: n, ref: ref, record: r, inherited: true, unproven: shown == plausible}
	if shown == gated {
		// The gate goes if the start fails, and the record must then speak for itself.
		ctx, cancel := s.context()
		defer cancel()
		encoded, _ := json.Marshal(r)
		_ = setLabels(ctx, n.Containerd, ref, map[string]string{RecordLabel: string(encoded)})
	}
	return s, nil
}

func (s *Stop) context() (context.Context, context.CancelFunc) {
	return context.WithTimeout(s.ref.Context(context.Background()), s.node.StopTimeout+s.node.StartTimeout+operationSlack)
}

// Lapsed tells whether only Finish is left. Nothing runs after a reboot until its platform starts
// it, whoever stopped it.
func (s *Stop) Lapsed() bool { return s.unproven || s.record.Boot != bootID() }

// IsRecorded tells whether c is the container that was stopped, and still has the record.
func (s *Stop) IsRecorded(c probes.Container) bool { return s.record.isOn(c.Created, c.Labels) }

// IsOver tells whether the container has a task that the stop has not touched.
func (s *Stop) IsOver(c probes.Container) bool { return s.record.isOver(c) }

// Shut records the stop and holds back new callers to ports. knocked hears of each, on the wake path.
func (s *Stop) Shut(ports []uint16, knocked func(probes.Knock)) (err error) {
	ctx, cancel := s.context()
	defer cancel()
	s.record.Ports = ports
	if s.record.Listeners, err = probes.Listeners(s.record.PID); err != nil {
		return err
	}
	if s.record.Options, err = s.taskOptions(ctx); err != nil {
		return machine.Unfit("it could not be started as it was: " + err.Error())
	}
	if probes.FreePorts(s.record.Netns, s.record.tcpPorts()) != nil {
		return machine.Busy("closed connections linger on its port, and this kernel cannot remove them")
	}
	if err := s.record.write(ctx, s.node.Containerd, s.ref); err != nil {
		return err
	}
	if err := s.PlaceGate(knocked); err != nil {
		return machine.Unfit(err.Error())
	}
	return nil
}

// PlaceGate takes the place of any earlier gate. After a failure that one goes on dropping SYNs.
func (s *Stop) PlaceGate(knocked func(probes.Knock)) (err error) {
	if s.record.Netns != "" && s.node.Probes != nil {
		s.gate, err = s.node.Probes.Gate(s.record.Netns, s.record.Ports, knocked)
	}
	return err
}

// GateLost tells whether someone has removed the gate.
func (s *Stop) GateLost() bool { return s.gate != nil && s.gate.Check() != nil }

func (s *Stop) setGateOpen(open bool) {
	if s.gate != nil {
		s.gate.SetOpen(open)
	}
}

// Terminate deletes the task. From here on the way back is Start. The end of hurry shortens the
// task's time to exit.
func (s *Stop) Terminate(hurry context.Context) error {
	ctx, cancel := s.context()
	defer cancel()
	s.record.Committed = true
	if err := s.record.write(ctx, s.node.Containerd, s.ref); err != nil {
		s.record.Committed = false
		return err
	}
	return s.deleteTask(ctx, hurry, s.record.PID)
}

// Start sees to it that a task runs and is ready, and returns its PID. The gate stays shut until
// Finish; after a failure it refuses callers. It calls created for a task of its own making,
// before that starts, and waits for an absent containerd as long as patience.
func (s *Stop) Start(readyPath string, patience time.Duration, created func(pid int)) (int, error) {
	ctx, cancel := s.context()
	defer cancel()
	s.setGateOpen(false)
	began := time.Now()
	pid, err := s.launch(ctx, patience, func(pid int) {
		// The old task is gone, even if the new one has its number.
		s.record.PID = 0
		created(pid)
	})
	// A task that has outlived its time to exit is about to get callers, and must then be kept.
	if err != nil && time.Since(began) > s.node.StopTimeout {
		s.record.Committed = false
	}
	// A task that the stop never touched is as ready as it was.
	if err == nil && pid != s.record.PID && !s.awaitReady(pid, readyPath) {
		// Callers need not wait for the clean-up.
		s.setGateOpen(true)
		err = errors.Join(errors.New("its task exited before it was ready"), s.deleteTask(ctx, ctx, pid))
	}
	if err != nil && !errors.Is(err, ErrDisowned) {
		s.setGateOpen(true)
	}
	return pid, err
}

// Finish lets the callers through to whatever is there now. The record goes last, so that a gate
// is never left without one.
func (s *Stop) Finish() error {
	if err := s.removeGate(); err != nil {
		return err
	}
	ctx, cancel := s.context()
	defer cancel()
	return s.record.erase(ctx, s.node.Containerd, s.ref)
}

// Abandon gives up on a function that will not start. Its callers are refused, not left hanging,
// and the record stays for the next agent unless the restart monitor can take over.
func (s *Stop) Abandon() error {
	if s.record.Restart != "" {
		return s.Finish()
	}
	return s.removeGate()
}

func (s *Stop) removeGate() error {
	gate := s.gate
	if s.gate = nil; gate == nil {
		return RemoveGate(s.record.Netns)
	}
	for deadline := time.Now().Add(longestAdmission); time.Now().Before(deadline); time.Sleep(time.Millisecond) {
		if listening, _ := gate.Admit(); gate.Holding() == 0 || len(listening) == 0 {
			break
		}
	}
	return gate.Close()
}

// RemoveGate also covers a stopped container that was replaced while no agent ran: the record
// went with the container, and the gate stayed with the network namespace.
func RemoveGate(netns string) error {
	if !outlivesTask(netns) {
		return nil
	}
	return probes.RemoveGate(netns)
}
