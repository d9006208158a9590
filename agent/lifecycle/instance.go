package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

// Instance is one managed group of containers. A worker of its own does all that is slow, so that
// no function waits for another. Only the methods with a context block.
type Instance struct {
	manager *Manager
	source  *source
	ref     probes.Ref
	log     *slog.Logger
	// kick tells the worker that the machine has had an event.
	kick chan struct{}
	// orderTurn is full from an order until its answer.
	orderTurn chan struct{}
	retire    context.CancelFunc
	retired   <-chan struct{}

	// mu guards the rest. It is never held across anything that waits.
	mu      sync.Mutex
	machine machine.Machine
	facts   facts
	// interrupt ends the context of the job under way.
	interrupt context.CancelFunc
	answer    chan<- error
}

// facts is what the worker has found out. Only the worker changes it.
type facts struct {
	container probes.Container
	group     platform.Group
	labels    labels.Labels
	// task is nil when none runs.
	task *task
	// pastRequests were counted by the probes of earlier tasks.
	pastRequests uint64
	// ownPID is the last task that the agent started, whose start is no call.
	ownPID    int
	warmBytes int64
	// members are a pod's containers. The map is replaced, and never changed.
	members map[cgroup.Account]platform.PodMember
}

func (f facts) now() machine.Moment {
	at := machine.Moment{Time: time.Now(), Requests: f.pastRequests}
	if f.task.watched() {
		at.Requests += f.task.watch.Calls()
	}
	return at
}

// tell gives the machine an event from outside the worker.
func (i *Instance) tell(event machine.Event) {
	i.step(event, nil)
	select {
	case i.kick <- struct{}{}:
	default:
	}
}

// step is the one way to the machine, and does every action but a job. With interrupt, it
// registers how to end the job that it returns.
func (i *Instance) step(event machine.Event, interrupt context.CancelFunc) (actions machine.Actions) {
	i.mu.Lock()
	at, t, function := i.facts.now(), i.facts.task, i.facts.labels.Function
	if interrupt != nil {
		i.interrupt = interrupt
	}
	if i.machine, actions = i.machine.Step(event, at); actions.Interrupt {
		i.interrupt()
	}
	if t.watched() && actions.Arm {
		t.watch.ArmForRequest(at.Requests - i.facts.pastRequests)
	} else if t.watched() && actions.Disarm {
		t.watch.Disarm()
	}
	if actions.Answered {
		i.answer <- actions.Answer
		<-i.orderTurn
	}
	i.mu.Unlock()

	switch actions.Woke {
	case machine.Hibernated:
		i.manager.Woke(DepthHibernate, actions.WokeIn)
	case machine.Stopped:
		i.manager.Woke(DepthStop, actions.WokeIn)
	}
	if actions.Called {
		i.manager.Called(function)
	}
	if actions.Trouble != nil {
		i.log.Warn("trouble", "error", actions.Trouble)
	}
	return actions
}

func (i *Instance) look() (machine.View, facts) {
	i.mu.Lock()
	defer i.mu.Unlock()
	return i.machine.View(i.facts.now()), i.facts
}

// Want passes on a decision that has taken account of every call returned by Take.
func (i *Instance) Want(wish Wish) {
	i.tell(machine.Wished{Wish: machine.Wish(wish)})
	i.lead()
}

// lead asks the probe for a sample of the next call, and to report that call if that is wished.
func (i *Instance) lead() {
	i.mu.Lock()
	defer i.mu.Unlock()
	if t := i.facts.task; t.watched() {
		if t.watch.SampleNext(); i.machine.View(i.facts.now()).Wish.Lead {
			t.watch.Lead()
		}
	}
}

// Take returns the tally and starts a new one.
func (i *Instance) Take() Tally { return Tally(i.step(machine.Take{}, nil).Tally) }

// Preload wakes the function now, without waiting its turn, and keeps it until the given time.
func (i *Instance) Preload(why string, until time.Time) {
	i.tell(machine.Preloaded{Why: why, Until: until})
}

// AwaitWarm returns once a wake that is under way is complete, with its memory back.
func (i *Instance) AwaitWarm(ctx context.Context) error { return i.order(ctx, machine.AwaitWarm{}) }

// Evict puts the function to sleep until its next call or predicted call, and returns when that
// is done. With stop it deletes the task or fails, unless its platform cannot bear a stop.
func (i *Instance) Evict(ctx context.Context, stop bool) error {
	return i.order(ctx, machine.Evict{Reason: "it was evicted by hand", Stop: stop})
}

// Shed is Evict for the sake of memory: without swap it stops the function if it may.
func (i *Instance) Shed(ctx context.Context, reason string) error {
	return i.order(ctx, machine.Evict{Reason: reason, ForMemory: true})
}

var errRetired = errors.New("it is no longer managed")

func (i *Instance) order(ctx context.Context, order machine.Event) error {
	select {
	case i.orderTurn <- struct{}{}:
	case <-i.retired:
		return errRetired
	case <-ctx.Done():
		return ctx.Err()
	}
	answer := make(chan error, 1)
	i.mu.Lock()
	i.answer = answer
	i.mu.Unlock()
	i.tell(order)
	select {
	case err := <-answer:
		return err
	case <-i.retired:
		return errRetired
	case <-ctx.Done():
		return ctx.Err()
	}
}

// quietsToStart is a container's time to start, in units of Options.Quiet.
const quietsToStart = 20

// notice takes an event from containerd about any container of the group.
func (i *Instance) notice(event probes.Event) {
	_, known := i.look()
	started := event.StartedPID != 0 && event.StartedPID != known.ownPID
	i.tell(machine.Noticed{Started: started && !known.group.Deployed})
	if started {
		i.holdForStart()
	}
}

// holdForStart stands in for the call that a deployment is not. It also gives the pager time to notice health checks.
func (i *Instance) holdForStart() {
	if _, known := i.look(); known.group.Deployed {
		i.Preload("the start of a container", time.Now().Add(quietsToStart*i.manager.Quiet))
	}
}

// wakePath keeps the methods of probes.Handler off Instance's own list.
type wakePath struct{ *Instance }

func (w wakePath) Knocked(knock probes.Knock) {
	// Only a count that moved as the probe was armed knocks with no cause of its own.
	w.tell(machine.Knocked{At: knock.At, Why: knock.String(), Request: knock.Cause != probes.CauseIgnored})
}

func (w wakePath) Called() {
	_, known := w.look()
	w.manager.Called(known.labels.Function)
}
