package lifecycle

import (
	"context"
	"errors"
	"log/slog"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spes/spes/probes"
)

const (
	// checkEvery bounds how long a sleeper goes without a probe.
	checkEvery = 2 * time.Second
	// gatesPerCheck bounds the cost of checking gates, which takes a visit to each namespace.
	gatesPerCheck = 2
)

// Options is what a Manager needs. StartStopped needs only the first group.
type Options struct {
	Containerd *probes.Containerd
	Faasd      Faasd
	Log        *slog.Logger
	// StopTimeout is a function's time to exit, and StartTimeout its time to listen.
	StopTimeout, StartTimeout time.Duration

	// Probes is nil where eBPF cannot load. Nothing is evicted then.
	Probes *probes.Probes
	// Owner tells this agent's frozen cgroups from another's.
	Owner  string
	DryRun bool
	// Quiet is how long a function must show no sign of use before it is evicted.
	Quiet time.Duration
	// StopAfter is how long auto lets a function hibernate before it may stop it.
	StopAfter time.Duration
	// Called and Woke run on the wake path, and must not block. Called reports a call of a
	// function that Wish.Lead asked about, or that is stopped.
	Called func(function string)
	Woke   func(depth Depth, took time.Duration)
}

// Manager keeps an Instance for each managed container.
type Manager struct {
	Options
	preloads, pageOuts turnstile
	detached           atomic.Uint64
	closing            atomic.Bool
	running            sync.WaitGroup

	mu        sync.Mutex // guards the rest
	instances map[probes.Ref]*Instance
	// connection is why containerd cannot be reached, or nil.
	connection error
	// failure collects the functions that could not be left awake.
	failure error
}

var errNotYetConnected = errors.New("containerd has not answered yet")

// NewManager returns a Manager that does nothing until Run.
func NewManager(options Options) *Manager {
	m := &Manager{Options: options, instances: map[probes.Ref]*Instance{}, connection: errNotYetConnected}
	m.preloads.free, m.pageOuts.free = max(1, runtime.NumCPU()/2), max(1, runtime.NumCPU()/4)
	return m
}

// Run follows containerd until ctx ends, and then wakes everything that it put to sleep.
func (m *Manager) Run(ctx context.Context) error {
	var following sync.WaitGroup
	following.Go(func() { m.Containerd.Follow(ctx, follower{m, ctx}) })
	for nextGate := 0; sleep(ctx, checkEvery) == nil; {
		nextGate = m.checkProbes(nextGate)
	}
	m.closing.Store(true)
	// An instance's own goroutine may be waiting on containerd; a thaw need not.
	for _, i := range m.Instances() {
		i.locked(func() { i.rouse("the agent is stopping", rousing{at: time.Now()}) })
	}
	following.Wait()
	m.running.Wait()
	return m.failure
}

// patience is how long a start waits for a containerd that is away.
func (m *Manager) patience() time.Duration {
	if m.closing.Load() {
		return 0
	}
	return m.StartTimeout
}

func (m *Manager) checkProbes(nextGate int) int {
	var stopped []*Instance
	for _, i := range m.Instances() {
		if i.checkProbe() {
			m.detached.Add(1)
			i.log.Warn("a probe was detached; attaching a new one")
		}
		if i.Snapshot().State == Stopped {
			stopped = append(stopped, i)
		}
	}
	slices.SortFunc(stopped, func(a, b *Instance) int { return strings.Compare(a.ref.String(), b.ref.String()) })
	for range min(gatesPerCheck, len(stopped)) {
		i := stopped[nextGate%len(stopped)]
		i.locked(func() { i.gateDue = true })
		i.poke()
		nextGate++
	}
	return nextGate
}

// Instances returns every instance, in no order.
func (m *Manager) Instances() []*Instance {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Collect(maps.Values(m.instances))
}

// sharesNetns tells whether another container joins the namespace at path, which takes one gate.
func (m *Manager) sharesNetns(asking *Instance, path string) bool {
	return path != "" && slices.ContainsFunc(m.Instances(), func(other *Instance) bool {
		other.mu.Lock()
		defer other.mu.Unlock()
		return other != asking && other.state != Absent && other.container.Netns == path
	})
}

// Prune forgets the instances whose containers are gone and whose tallies have been taken.
func (m *Manager) Prune() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for ref, i := range m.instances {
		i.locked(func() {
			if i.state == Absent && !i.stale && !i.looking && i.calls == i.taken {
				i.retire()
				delete(m.instances, ref)
			}
		})
	}
}

// Connected returns why containerd cannot be reached, or nil.
func (m *Manager) Connected() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.connection
}

// DetachedProbes counts the probes and gates that were found detached.
func (m *Manager) DetachedProbes() uint64 { return m.detached.Load() }
