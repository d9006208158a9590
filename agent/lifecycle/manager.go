package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

const (
	// checkEvery bounds how long a function goes without a probe, or is paused unnoticed.
	checkEvery = 2 * time.Second
	// gatesPerCheck bounds the cost of checking gates, which takes a visit to each namespace.
	gatesPerCheck = 2
)

// Options is what a Manager needs. StartStopped needs only the first group.
type Options struct {
	// Containerd is nil for all that are found at the usual sockets.
	Containerd *probes.Containerd
	Select     platform.Rules
	Log        *slog.Logger
	// StopTimeout is a function's time to exit, and StartTimeout its time to be ready.
	StopTimeout, StartTimeout time.Duration

	// Probes is nil where eBPF cannot load. Nothing is evicted then.
	Probes *probes.Probes
	// Paging has the default settings if it is nil.
	Paging *paging.Node
	DryRun bool
	// Quiet is how long a function must show no sign of use before it is evicted.
	Quiet time.Duration
	// StopAfter is how long auto lets a function hibernate before it may stop it. With zero it never does.
	StopAfter time.Duration
	// WakeWithin is how long the swap disk may take over a wake. With zero, each function's start decides.
	WakeWithin time.Duration
	// Called and Woke run on the wake path, and must not block. Called reports a call of a
	// function that Wish.Lead asked about, or that is stopped.
	Called func(function string)
	Woke   func(depth Depth, took time.Duration)

	// Deprecated: it has no effect, since faasd's functions are never stopped.
	Faasd Faasd
	// Deprecated: it has no effect, since nothing is frozen.
	Owner string
}

func (o Options) stops(client *probes.Containerd) stopping.Node {
	return stopping.Node{Containerd: client, Probes: o.Probes, Log: o.Log, StopTimeout: o.StopTimeout, StartTimeout: o.StartTimeout}
}

// Manager keeps an Instance for each managed group of containers.
type Manager struct {
	Options
	platforms          platform.Set
	preloads           turnstile
	rules              atomic.Pointer[platform.Rules]
	detached           atomic.Uint64
	begun, closing     atomic.Bool
	following, running sync.WaitGroup

	mu      sync.Mutex // guards the rest; taken before an instance's lock
	sources []*source
	// failure collects the functions that could not be left running.
	failure error
}

// NewManager returns a Manager that does nothing until Run.
func NewManager(options Options) *Manager {
	m := &Manager{Options: options, platforms: platform.All()}
	m.rules.Store(&options.Select)
	if m.Paging == nil {
		m.Paging = paging.NewNode(paging.Defaults(), m.Log)
	}
	m.preloads.free = max(1, runtime.NumCPU()/2)
	return m
}

// Run follows containerd until ctx ends, and then starts everything that it stopped.
func (m *Manager) Run(ctx context.Context) error {
	// The instances end only once closing is set.
	managing, stop := context.WithCancel(context.WithoutCancel(ctx))
	if m.Containerd != nil {
		m.follow(managing, m.Containerd)
	}
	m.followNewSockets(managing)
	m.begun.Store(true)
	m.following.Go(func() { m.platforms.Announce(managing, m.reviewAll) })
	for nextGate, tick := 0, time.Tick(checkEvery); ctx.Err() == nil; {
		select {
		case <-tick:
			nextGate = m.checkInstances(nextGate)
			m.followNewSockets(managing)
		case <-ctx.Done():
		}
	}
	m.closing.Store(true)
	stop()
	m.following.Wait()
	m.running.Wait()
	for _, s := range m.allSources() {
		if s.client != m.Containerd {
			s.client.Close()
		}
	}
	return m.failure
}

// add needs mu.
func (m *Manager) add(ctx context.Context, from *source, ref probes.Ref, group platform.Group) {
	ctx, retire := context.WithCancel(ctx)
	parsed := labels.Parse(group)
	i := &Instance{
		manager: m, source: from, ref: ref, log: m.Log.With("function", parsed.Function, "container", ref.String()),
		kick: make(chan struct{}, 1), orderTurn: make(chan struct{}, 1), retire: retire, retired: ctx.Done(),
		machine: machine.New(machine.Config{Quiet: m.Quiet, StopAfter: m.StopAfter, DryRun: m.DryRun}),
		facts:   facts{group: group, labels: parsed}, interrupt: func() {},
	}
	from.instances[ref] = i
	i.holdForStart()
	m.running.Go(func() {
		if err := (&worker{Instance: i, endTurn: func() {}}).run(ctx); err != nil {
			m.mu.Lock()
			defer m.mu.Unlock()
			m.failure = errors.Join(m.failure, fmt.Errorf("%s is still stopped: %w", ref, err))
		}
	})
}

// patience is how long a start waits for a containerd that is away.
func (m *Manager) patience() time.Duration {
	if m.closing.Load() {
		return 0
	}
	return m.StartTimeout
}

// checkInstances looks for what happens with no event: a lost probe or gate, and a pause.
func (m *Manager) checkInstances(nextGate int) int {
	var stopped []*Instance
	for _, i := range m.Instances() {
		view, known := i.look()
		switch t := known.task; {
		case view.Phase == machine.Stopped:
			stopped = append(stopped, i)
		case view.Phase != machine.Stopping && t.probeLost():
			// The worker may have closed it meanwhile.
			if _, now := i.look(); now.task != t {
				continue
			}
			if i.tell(machine.ProbeLost{}); t.runs() {
				m.detached.Add(1)
				i.log.Warn("a probe was detached; attaching a new one")
			}
		case (view.Phase == machine.Warm || view.Paused) && t.paged() && t.frozen() != view.Paused:
			i.tell(machine.Noticed{})
		}
	}
	slices.SortFunc(stopped, func(a, b *Instance) int { return strings.Compare(a.ref.String(), b.ref.String()) })
	for range min(gatesPerCheck, len(stopped)) {
		stopped[nextGate%len(stopped)].tell(machine.GateCheckDue{})
		nextGate++
	}
	return nextGate
}

// Instances returns every instance, in no order.
func (m *Manager) Instances() []*Instance {
	m.mu.Lock()
	defer m.mu.Unlock()
	var all []*Instance
	for _, s := range m.sources {
		all = slices.AppendSeq(all, maps.Values(s.instances))
	}
	return all
}

// sharesNetns tells whether another container joins the namespace at path, which takes one gate.
func (m *Manager) sharesNetns(asking *Instance, path string) bool {
	return path != "" && slices.ContainsFunc(m.Instances(), func(other *Instance) bool {
		other.mu.Lock()
		shares := other != asking && other.facts.container.Netns == path
		other.mu.Unlock()
		return shares && other.Snapshot().State != Absent
	})
}

// Prune forgets the instances whose containers are gone and whose tallies have been taken.
func (m *Manager) Prune() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, s := range m.sources {
		for ref, i := range s.instances {
			if view, _ := i.look(); view.Phase == machine.Absent && view.Settled {
				i.retire()
				delete(s.instances, ref)
			}
		}
	}
}

// DetachedProbes counts the probes and gates that were found detached.
func (m *Manager) DetachedProbes() uint64 { return m.detached.Load() }
