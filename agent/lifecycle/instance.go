package lifecycle

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/spes/spes/probes"
)

// Instance is one managed container. A goroutine of its own does everything slow, so that no
// function waits for another; only a thaw happens on the wake path itself.
type Instance struct {
	manager *Manager
	ref     probes.Ref
	log     *slog.Logger
	kick    chan struct{}
	orders  chan order
	retire  context.CancelFunc
	retired chan struct{}

	// The instance's goroutine alone uses these.
	parking *parking
	quiet   quietSample
	// notBefore holds back the next eviction, or start, after one that failed.
	notBefore time.Time
	backoff   time.Duration
	marked    bool

	// mu guards the rest. It is never held across anything that waits, but for cgroup.freeze.
	mu        sync.Mutex
	state     State
	container probes.Container
	labels    Labels
	// task is nil when none runs. Only the instance's goroutine changes it.
	task *task
	// stale asks for a new look at containerd, which lasts while looking is set.
	stale, looking bool
	gateDue        bool
	frozen         bool
	// interrupt ends the wait or the page-out that a wake has made pointless.
	interrupt context.CancelFunc
	// rousing is set from a wake until the instance's goroutine has seen it through.
	rousing *rousing
	// ownPID is the last task that the agent started, whose start is no call.
	ownPID int
	// surveyed is the last look at the task's sockets and timers.
	surveyed *survey

	wish Wish
	// evicted is an eviction by order, which overrules the wish.
	evicted   bool
	holdUntil time.Time
	// calls counts all but the running task's requests. Up to judged they are no reason to stay.
	calls, judged, taken uint64
	tally                Tally
	// The first call after callsAsleep settles outcome.
	outcome     outcome
	callsAsleep uint64
	asleepSince time.Time
	warmBytes   int64
	wakeTime    time.Duration
	reason      string
	wokenBy     string
}

// task is what the agent holds of a running task.
type task struct {
	pid int
	// cgroup and watch are nil, and blind says why, when the task cannot be observed.
	cgroup *cgroup
	watch  *probes.Watch
	blind  error
	pager  pager
	// unstoppable is what an attempt found in the way of a stop. Only an order tries again.
	unstoppable string
	// lastOutbound is when it was last seen with a connection of its own making.
	lastOutbound time.Time
}

// Wish is the agent's decision for one slot.
type Wish struct {
	Load bool
	// Predicted marks a new reason to load, which ends an eviction by order.
	Predicted bool
	// Distant says that no call is predicted for a long time.
	Distant bool
	// Lead asks for Options.Called at the next call.
	Lead bool
}

// Want passes on a decision that has taken account of every call returned by Take.
func (i *Instance) Want(wish Wish) {
	i.mu.Lock()
	defer i.mu.Unlock()
	if wish.Predicted || i.totalCalls() > i.judged {
		i.evicted = false
	}
	i.wish, i.judged = wish, max(i.judged, i.taken)
	if wish.Lead && i.task != nil && i.task.watch != nil {
		i.task.watch.Lead()
	}
	// A page-out may be far back in a queue, and the preload must not wait for it.
	if wish.Load && !i.evicted && i.state == hibernating {
		i.rouse("a preload", rousing{at: time.Now(), preload: true})
	}
	// A function that is where it should be costs nothing.
	if !i.wanted() && (i.state == Warm || i.state == Hibernated) || i.wanted() && i.state != Warm {
		i.poke()
	}
}

// wanted needs mu.
func (i *Instance) wanted() bool {
	return i.wish.Load && !i.evicted || i.totalCalls() > i.judged || time.Now().Before(i.holdUntil) ||
		i.labels.Pinned || i.labels.Evict == DepthNever
}

// totalCalls needs mu.
func (i *Instance) totalCalls() uint64 {
	if i.task != nil && i.task.watch != nil {
		return i.calls + i.task.watch.Calls()
	}
	return i.calls
}

// become needs mu. It is for the agent's own moves, and refuses one that a wake has overtaken.
func (i *Instance) become(next State) bool {
	if !i.state.mayBecome(next) {
		return false
	}
	i.state = next
	return true
}

func (i *Instance) poke() {
	select {
	case i.kick <- struct{}{}:
	default:
	}
}

// locked runs a few statements under mu.
func (i *Instance) locked(do func()) {
	i.mu.Lock()
	defer i.mu.Unlock()
	do()
}

// interruptible returns a context that the next wake ends, or that has ended if one is pending.
func (i *Instance) interruptible(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	i.locked(func() {
		if i.interrupt = cancel; i.rousing != nil {
			cancel()
		}
	})
	return ctx, cancel
}
