package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/probes"
)

// ErrNoContainerd says that nobody can tell whether any function is stopped.
var ErrNoContainerd = errors.New("containerd cannot be reached")

// StartStopped starts every function that an agent stopped, with no agent running, and returns
// their names.
func StartStopped(ctx context.Context, options Options) (started []string, failure error) {
	all, err := options.Containerd.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrNoContainerd, err)
	}
	var mu sync.Mutex // guards the results
	var group errgroup.Group
	group.SetLimit(4 * runtime.NumCPU())
	tried := map[probes.Ref]bool{}
	startAll := func(containers map[probes.Ref]map[string]string) {
		for ref, labels := range containers {
			if record, found := readStopRecord(labels); found && !tried[ref] {
				tried[ref] = true
				group.Go(func() error {
					err := (&parking{Options: options, ref: ref, record: record, inherited: true}).release()
					mu.Lock()
					defer mu.Unlock()
					if err != nil {
						failure = errors.Join(failure, fmt.Errorf("%s: %w", ref, err))
					} else {
						started = append(started, ref.String())
					}
					return nil
				})
			}
		}
	}
	startAll(all)
	// On a slow disk, a record from the agent's last moment may not be readable yet.
	options.Containerd.AwaitWrites(ctx)
	late, _ := options.Containerd.List(ctx)
	startAll(late)
	_ = group.Wait()
	for ref, labels := range all {
		if selected(ref, labels) {
			if c, err := options.Containerd.Inspect(ctx, ref); err == nil {
				removeOrphanGate(c)
			}
		}
	}
	return started, failure
}

// removeOrphanGate covers a stopped container that was replaced while no agent ran: the record
// went with the container, and the gate stayed with the network namespace.
func removeOrphanGate(c probes.Container) {
	if outlivesTask(c.Netns) {
		_ = probes.RemoveGate(c.Netns)
	}
}

func (p *parking) release() error {
	ctx, cancel := p.context()
	defer cancel()
	// After a reboot nothing runs until its platform starts it, whoever stopped it.
	if p.record.Boot != bootID() {
		return p.finish(ctx)
	}
	pid, err := p.launch(ctx, 0, func(int) {})
	if err == nil {
		err = p.awaitListening(ctx, pid)
	}
	if err == nil || errors.Is(err, errReplaced) {
		return p.finish(ctx)
	}
	return errors.Join(err, p.abandon(ctx))
}
