package agent

import (
	"cmp"
	"context"
	"log/slog"
	"net/netip"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
	"github.com/spes/spes/state"
)

// fakeContainer obeys at once. It serves where a test needs months, or a clock that steps; the
// e2e package has the real thing.
type fakeContainer struct {
	name   string
	labels lifecycle.Labels
	asleep bool
	tally  lifecycle.Tally
	// trimmed is what stays in swap while it is awake.
	trimmed, shim int64
	noSwap        string
	// In a dry run it is only ever unwanted.
	dryRun, unwanted bool
	calls            uint64
	samples          []probes.Sample
	pod              *sizing.Pod
	started          time.Time
	above            []cgroup.Account
}

func (c *fakeContainer) call() {
	c.calls++
	if c.tally.Calls++; c.asleep {
		c.tally.ColdStarts++
	}
	c.asleep, c.unwanted = false, false
}

func (c *fakeContainer) Snapshot() lifecycle.Snapshot {
	view := lifecycle.Snapshot{Labels: lifecycle.Labels{Function: c.name, Trigger: "http", Pinned: c.labels.Pinned, Evict: cmp.Or(c.labels.Evict, lifecycle.DepthAuto)}, State: lifecycle.Warm, Wanted: !c.asleep && !c.unwanted, Calls: c.calls}
	if c.asleep {
		view.State = lifecycle.Hibernated
	}
	return view
}

func (c *fakeContainer) Take() (tally lifecycle.Tally) {
	tally, c.tally = c.tally, tally
	return tally
}

func (c *fakeContainer) Usage() paging.Usage {
	out := c.trimmed
	if c.asleep {
		out = 100 << 20
	}
	return paging.Usage{Resident: 100<<20 - out, Swapped: out, Shim: c.shim, Warm: 100<<20 + c.shim, WorkingSet: 5 << 20, NoSwap: c.noSwap}
}

func (c *fakeContainer) Reading() (planner.Reading, []cgroup.Account) {
	usage := c.Usage()
	return planner.Reading{
		Held: usage.Held(), Fixed: c.shim, Whole: usage.Warm, Heap: 100 << 20, Swapped: usage.Swapped, Left: cgroup.Unlimited,
		WorkingSet: 100<<20 - c.trimmed, Asleep: c.asleep, Started: c.started,
	}, c.above
}

func (c *fakeContainer) Pod(ram int64) (_ sizing.Pod, allocatable int64, isPod bool) {
	return *cmp.Or(c.pod, &sizing.Pod{}), ram, c.pod != nil
}

func (c *fakeContainer) Samples() []probes.Sample             { return c.samples }
func (c *fakeContainer) Follow(planner.Order)                 {}
func (c *fakeContainer) Depths(bool) (hibernate, stop string) { return "", "" }
func (c *fakeContainer) Want(wish lifecycle.Wish) {
	c.asleep, c.unwanted = !wish.Load && !c.dryRun, !wish.Load
}
func (c *fakeContainer) Preload(string, time.Time)       { c.asleep, c.unwanted = false, false }
func (c *fakeContainer) AwaitWarm(context.Context) error { return nil }

func (c *fakeContainer) Evict(context.Context, bool) error {
	c.asleep = true
	return nil
}

// fakeNode is an agent with a real store and policy. It must be used in a synctest bubble.
type fakeNode struct {
	*agent
	t          *testing.T
	settings   config.Config
	containers []*fakeContainer
	// skew is how far the time of day is from the bubble's clock.
	skew   time.Duration
	memory paging.NodeMemory
}

func (n *fakeNode) instances() (all []instance) {
	for _, c := range n.containers {
		all = append(all, c)
	}
	return all
}

func (n *fakeNode) NameAt(_ context.Context, address netip.Addr) (function string, managed bool) {
	return "fn/at-" + address.String(), false
}

func (n *fakeNode) WhyUnmanaged(context.Context, string) string { return "" }
func (n *fakeNode) Mislabelled() []string                       { return nil }
func (n *fakeNode) Prune()                                      {}
func (n *fakeNode) SetSelect(platform.Rules)                    {}
func (n *fakeNode) Connected() error                            { return nil }
func (n *fakeNode) DetachedProbes() uint64                      { return 0 }

func newFakeNode(t *testing.T, configure func(*config.Config)) *fakeNode {
	n := &fakeNode{t: t, settings: config.Defaults(), memory: paging.NodeMemory{Total: 16 << 30, Available: 8 << 30, SwapFree: 1 << 30}}
	n.settings.StateDir = memoryDir(t)
	configure(&n.settings)
	n.start()
	t.Cleanup(func() { n.recorder.close() })
	return n
}

// memoryDir spares the tests a sync for every slot.
func memoryDir(t *testing.T) string {
	dir, err := os.MkdirTemp("/dev/shm", "spes-test-")
	if err != nil {
		return t.TempDir()
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

func (n *fakeNode) start() {
	opened, err := state.Open(n.settings.StateDir, n.settings.Slot.Duration, n.settings.History)
	if err != nil {
		n.t.Fatal(err)
	}
	log := slog.New(slog.DiscardHandler)
	skewed := clock{n.settings.Slot.Duration, time.Now, func() time.Time { return time.Now().Add(n.skew).Round(0) }}
	n.agent = newAgent(n.settings, log, skewed, host{
		memory:  func() paging.NodeMemory { return n.memory },
		paging:  func() paging.NodeReport { return paging.NodeReport{Agent: 30 << 20} },
		setRoom: func(int64) {},
	}, &recorder{store: opened, log: log})
	n.fleet = n
	n.begin()
}

func (n *fakeNode) restartAfter(down time.Duration) {
	n.savePartialSlot()
	n.recorder.close()
	time.Sleep(down)
	n.start()
}

func (n *fakeNode) deploy(name string) *fakeContainer {
	c := &fakeContainer{name: name, dryRun: n.settings.DryRun}
	n.containers = append(n.containers, c)
	return c
}

func (n *fakeNode) remove(gone *fakeContainer) {
	n.containers = slices.DeleteFunc(n.containers, func(c *fakeContainer) bool { return c == gone })
}

// pass lets slots go by.
func (n *fakeNode) pass(slots int) {
	for range slots {
		time.Sleep(n.clock.slotLength)
		n.tick()
	}
}
