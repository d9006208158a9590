package lifecycle

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

var errNotYetConnected = errors.New("containerd has not answered yet")

// source is one containerd, and what is managed on it.
type source struct {
	client      *probes.Containerd
	mislabelled mislabelled
	reviewDue   chan struct{}

	// The manager's lock guards the rest.
	instances map[probes.Ref]*Instance
	// connection is why it cannot be reached, or nil.
	connection error
}

// askReview does not block.
func (s *source) askReview() {
	select {
	case s.reviewDue <- struct{}{}:
	default:
	}
}

// follow manages a containerd's containers until ctx ends.
func (m *Manager) follow(ctx context.Context, client *probes.Containerd) {
	s := &source{client: client, reviewDue: make(chan struct{}, 1), instances: map[probes.Ref]*Instance{}, connection: errNotYetConnected}
	s.mislabelled.slips = map[probes.Ref][]string{}
	m.mu.Lock()
	m.sources = append(m.sources, s)
	m.mu.Unlock()
	d := discovery{m, s, ctx}
	m.following.Go(func() { client.Follow(ctx, d) })
	m.following.Go(d.reviewOnRequest)
}

// followNewSockets does nothing where a containerd is named.
func (m *Manager) followNewSockets(ctx context.Context) {
	if m.Containerd != nil {
		return
	}
	var known []string
	for _, s := range m.allSources() {
		known = append(known, s.client.Socket)
	}
	for _, socket := range platform.NewSockets(known) {
		if client, err := probes.Connect(socket); err == nil {
			m.follow(ctx, client)
		}
	}
}

func (m *Manager) allSources() []*source {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.Clone(m.sources)
}

func (m *Manager) reviewAll() {
	for _, s := range m.allSources() {
		s.askReview()
	}
}

// SetSelect replaces the rules, and applies them to the containers that exist.
func (m *Manager) SetSelect(rules platform.Rules) {
	m.rules.Store(&rules)
	m.reviewAll()
}

func (m *Manager) reaches(s *source) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return s.connection == nil
}

// Connected returns why containerd cannot be reached, or nil. While one answers, another counts
// only if it may have functions: a socket can outlast its daemon.
func (m *Manager) Connected() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	if len(m.sources) == 0 && m.Containerd == nil {
		return platform.ErrNoSocket
	} else if len(m.sources) == 0 {
		return errNotYetConnected
	}
	someAnswer := slices.ContainsFunc(m.sources, func(s *source) bool { return s.connection == nil })
	for _, s := range m.sources {
		if s.connection != nil && (!someAnswer || len(s.instances) > 0 || errors.Is(s.connection, errNotYetConnected)) {
			return s.connection
		}
	}
	return nil
}

// AwaitFirstLook returns once Run has inspected the containers that exist, which until then seem absent.
// It waits only a few seconds for a containerd or a shim that hangs.
func (m *Manager) AwaitFirstLook(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	uninspected := func(i *Instance) bool {
		view, _ := i.look()
		return view.Phase == machine.Absent && !view.Settled
	}
	for ctx.Err() == nil && (!m.begun.Load() || m.someUnlisted() || slices.ContainsFunc(m.Instances(), uninspected)) {
		time.Sleep(5 * time.Millisecond)
	}
}

func (m *Manager) someUnlisted() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.ContainsFunc(m.sources, func(s *source) bool { return errors.Is(s.connection, errNotYetConnected) })
}
