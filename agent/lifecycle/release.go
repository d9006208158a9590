package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// ErrNoContainerd says that nobody can tell whether any function is stopped.
var ErrNoContainerd = errors.New("containerd cannot be reached")

// StartStopped starts every function that an agent stopped, with no agent running, and returns
// their names.
func StartStopped(ctx context.Context, options Options) (started []string, failure error) {
	clients, away := []*probes.Containerd{options.Containerd}, platform.ErrNoSocket
	if options.Containerd == nil {
		clients = nil
		for _, socket := range platform.NewSockets(nil) {
			if client, err := probes.Connect(socket); err == nil {
				defer client.Close()
				clients = append(clients, client)
			}
		}
	}
	reached := false
	for _, client := range clients {
		all, err := client.List(ctx)
		if err != nil {
			away = err
			continue
		}
		names, err := startStoppedOn(ctx, client, options, all)
		reached, started, failure = true, append(started, names...), errors.Join(failure, err)
	}
	if !reached {
		return nil, fmt.Errorf("%w: %w", ErrNoContainerd, away)
	}
	return started, failure
}

func startStoppedOn(ctx context.Context, client *probes.Containerd, options Options, all map[probes.Ref]map[string]string) (started []string, failure error) {
	var mu sync.Mutex // guards the results
	var group errgroup.Group
	group.SetLimit(4 * runtime.NumCPU())
	tried := map[probes.Ref]bool{}
	startAll := func(containers map[probes.Ref]map[string]string) {
		for ref, containerLabels := range containers {
			if containerLabels[stopping.RecordLabel] != "" && !tried[ref] {
				tried[ref] = true
				group.Go(func() error {
					running, err := release(client, options, ref, containerLabels)
					mu.Lock()
					defer mu.Unlock()
					if err != nil {
						failure = errors.Join(failure, fmt.Errorf("%s: %w", ref, err))
					} else if running {
						started = append(started, ref.String())
					}
					return nil
				})
			}
		}
	}
	startAll(all)
	// On a slow disk, a record from the agent's last moment may not be readable yet.
	client.AwaitWrites(ctx)
	late, _ := client.List(ctx)
	startAll(late)
	_ = group.Wait()
	for ref, containerLabels := range all {
		if labels.Selected(options.Select.Apply(byLabels(ref, containerLabels))) {
			if c, err := client.Inspect(ctx, ref); err == nil {
				_ = stopping.RemoveGate(c.Netns)
			}
		}
	}
	return started, failure
}

func release(client *probes.Containerd, options Options, ref probes.Ref, containerLabels map[string]string) (running bool, err error) {
	stop, err := options.stops(client).Inherit(ref, containerLabels)
	switch {
	case errors.Is(err, stopping.ErrForeign):
		options.Log.Warn(foreignRecord(ref))
		return false, nil
	case stop == nil:
		return false, err
	case stop.Lapsed():
		return false, stop.Finish()
	}
	readyPath := labels.Parse(options.Select.Apply(byLabels(ref, containerLabels))).Ready
	if _, err = stop.Start(readyPath, 0, func(int) {}); err != nil && !errors.Is(err, stopping.ErrDisowned) {
		return false, errors.Join(err, stop.Abandon())
	}
	return err == nil, stop.Finish()
}
