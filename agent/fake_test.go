package agent

import (
	"context"
	"log/slog"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/state"
)

// fakeContainer obeys at once. It serves where a test needs months, or a clock that steps; the
// e2e package has the real thing.
type fakeContainer struct {
	name   string
	asleep bool
	tally  lifecycle.Tally
}

func (c *fakeContainer) call() {
	if c.tally.Calls++; c.asleep {
		c.tally.ColdStarts++
	}
	c.asleep = false
}

func (c *fakeContainer) Snapshot() lifecycle.Snapshot {
	view := lifecycle.Snapshot{Labels: lifecycle.Labels{Function: c.name, Trigger: "http"}, State: lifecycle.Warm, Wanted: !c.asleep}
	if c.asleep {
		view.State = lifecycle.Hibernated
	}
	return view
}

func (c *fakeContainer) Take() (tally lifecycle.Tally) {
	tally, c.tally = c.tally, tally
	return tally
}

func (c *fakeContainer) Memory() (resident, swapped int64) {
	if c.asleep {
		return 0, 100 << 20
	}
	return 100 << 20, 0
}

func (c *fakeContainer) Depths(bool) (hibernate, stop string)     { return "", "" }
func (c *fakeContainer) Want(wish lifecycle.Wish)                 { c.asleep = !wish.Load }
func (c *fakeContainer) Preload(string, time.Time)                { c.asleep = false }
func (c *fakeContainer) AwaitWarm(context.Context) error          { return nil }
func (c *fakeContainer) Shed(ctx context.Context, _ string) error { return c.Evict(ctx, false) }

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
	skew      time.Duration
	available int64
}

func (n *fakeNode) instances() (all []instance) {
	for _, c := range n.containers {
		all = append(all, c)
	}
	return all
}

func (n *fakeNode) Prune()                 {}
func (n *fakeNode) Connected() error       { return nil }
func (n *fakeNode) DetachedProbes() uint64 { return 0 }

func newFakeNode(t *testing.T, configure func(*config.Config)) *fakeNode {
	n := &fakeNode{t: t, settings: config.Defaults(), available: 8 << 30}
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
	n.agent = newAgent(n.settings, log, &recorder{store: opened, log: log})
	n.fleet, n.wall = n, func() time.Time { return time.Now().Add(n.skew).Round(0) }
	n.nodeMemory = func() lifecycle.NodeMemory {
		return lifecycle.NodeMemory{Total: 16 << 30, Available: n.available, SwapFree: 1 << 30}
	}
	n.begin()
}

func (n *fakeNode) restartAfter(down time.Duration) {
	n.savePartialSlot()
	n.recorder.close()
	time.Sleep(down)
	n.start()
}

func (n *fakeNode) deploy(name string) *fakeContainer {
	c := &fakeContainer{name: name}
	n.containers = append(n.containers, c)
	return c
}

func (n *fakeNode) remove(gone *fakeContainer) {
	n.containers = slices.DeleteFunc(n.containers, func(c *fakeContainer) bool { return c == gone })
}

// pass lets slots go by.
func (n *fakeNode) pass(slots int) {
	for range slots {
		time.Sleep(n.slotTime)
		n.tick(n.t.Context())
		n.background.Wait()
	}
}
