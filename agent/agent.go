// Package agent owns the daemon's loop. Once a slot it takes what the probes counted, records
// it, asks the policy, and tells each container whether it is wanted. Wakes do not pass through
// here: they go from a probe straight to lifecycle.
package agent

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
	"github.com/spes/spes/state/history"
)

// fleet is the loop's view of lifecycle.Manager, so that months can pass in a test.
type fleet interface {
	instances() []instance
	Prune()
	Connected() error
	DetachedProbes() uint64
}

// instance is the loop's view of lifecycle.Instance. Only the methods with a context block.
type instance interface {
	Snapshot() lifecycle.Snapshot
	Take() lifecycle.Tally
	Memory() (resident, swapped int64)
	Depths(survey bool) (hibernate, stop string)
	Want(lifecycle.Wish)
	Preload(why string, until time.Time)
	AwaitWarm(context.Context) error
	Evict(ctx context.Context, stop bool) error
	Shed(ctx context.Context, reason string) error
}

type managerFleet struct{ *lifecycle.Manager }

func (m managerFleet) instances() (all []instance) {
	for _, i := range m.Instances() {
		all = append(all, i)
	}
	return all
}

// agent is the running daemon.
type agent struct {
	log      *slog.Logger
	slotTime time.Duration
	started  time.Time
	// wall is the time of day, which may step. Go's own readings also carry a clock that does not.
	wall       func() time.Time
	nodeMemory func() lifecycle.NodeMemory
	background sync.WaitGroup
	fleet      fleet
	recorder   *recorder
	// probes is nil, and probesErr says why, where eBPF cannot load.
	probes    *probes.Probes
	probesErr error
	gossip    gossip

	// The wake path reads these, and so never takes mu.
	followers atomic.Pointer[map[string][]follower]
	// room is how many more bytes preloads may take.
	room atomic.Int64
	woke chan struct{}

	mu     sync.Mutex // guards the rest
	config config.Config
	*learner
	// slot is the one under way. partial is set once some of it has gone unwatched.
	slot    history.Slot
	partial bool
	// anticipated is the last slot in which the next one's timers were preloaded.
	anticipated history.Slot
	// lastTick and lastWall are the two clocks at the last tick.
	lastTick, lastWall time.Time
	clockStep          clockStep
	detached           uint64
	// lastWithin is when the node last had memory to spare.
	lastWithin    time.Time
	underPressure bool
}

func newAgent(settings config.Config, log *slog.Logger, recorder *recorder) *agent {
	a := &agent{
		log: log, slotTime: settings.Slot.Duration, started: time.Now(), lastWithin: time.Now(), recorder: recorder, config: settings,
		wall: func() time.Time { return time.Now().Round(0) }, nodeMemory: lifecycle.ReadNodeMemory,
		woke: make(chan struct{}, 1), learner: newLearner(),
	}
	a.followers.Store(&map[string][]follower{})
	return a
}
