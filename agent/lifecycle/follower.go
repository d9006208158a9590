package lifecycle

import (
	"context"
	"errors"
	"fmt"

	"github.com/spes/spes/probes"
)

// follower turns containerd's reports into work for the instances.
type follower struct {
	*Manager
	ctx context.Context
}

func (f follower) Listed(all map[probes.Ref]map[string]string) {
	f.mu.Lock()
	wasAway := f.connection != nil
	f.connection = nil
	for ref, labels := range all {
		f.consider(ref, labels)
	}
	for _, i := range f.instances {
		i.notice(probes.Event{})
	}
	managed := len(f.instances)
	f.mu.Unlock()
	if wasAway {
		f.Log.Info("connected to containerd", "socket", f.Containerd.Socket, "containers", managed)
	}
}

func (f follower) Changed(event probes.Event) {
	if f.deliver(event) {
		return
	}
	if labels, err := f.Containerd.Labels(f.ctx, event.Ref); err == nil {
		f.mu.Lock()
		f.consider(event.Ref, labels)
		f.mu.Unlock()
		f.deliver(event)
	}
}

func (f follower) deliver(event probes.Event) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	i := f.instances[event.Ref]
	if i != nil {
		i.notice(event)
	}
	return i != nil
}

func (f follower) Lost(err error) {
	f.mu.Lock()
	first := f.connection == nil || errors.Is(f.connection, errNotYetConnected)
	f.connection = err
	f.mu.Unlock()
	if first {
		f.Log.Warn("containerd cannot be reached; retrying, and evicting nothing meanwhile", "error", err)
	}
}

// consider needs mu. It also takes on a container that is stopped and no longer selected.
func (f follower) consider(ref probes.Ref, labels map[string]string) {
	if _, stopped := readStopRecord(labels); f.instances[ref] != nil || !stopped && !selected(ref, labels) {
		return
	}
	ctx, retire := context.WithCancel(f.ctx)
	i := &Instance{
		manager: f.Manager, ref: ref, log: f.Log.With("container", ref.String()),
		kick: make(chan struct{}, 1), orders: make(chan order), retire: retire, retired: make(chan struct{}),
		state: Absent, stale: true, labels: parseLabels(ref, labels), interrupt: func() {},
		// It stays as it is until the first decision.
		wish: Wish{Load: true},
	}
	f.instances[ref] = i
	f.running.Go(func() {
		defer close(i.retired)
		if err := i.run(ctx); err != nil {
			f.mu.Lock()
			defer f.mu.Unlock()
			f.failure = errors.Join(f.failure, fmt.Errorf("%s is still stopped: %w", ref, err))
		}
	})
}
