package agent

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/planner"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
)

// fleet is the loop's view of lifecycle.Manager, so that months can pass in a test. Only the methods with a context block.
type fleet interface {
	instances() []instance
	Prune()
	Connected() error
	DetachedProbes() uint64
	Mislabelled() []string
	SetSelect(platform.Rules)
	NameAt(context.Context, netip.Addr) (function string, managed bool)
	WhyUnmanaged(ctx context.Context, name string) string
}

// instance is the loop's view of lifecycle.Instance. Only the methods with a context block.
type instance interface {
	Snapshot() lifecycle.Snapshot
	Take() lifecycle.Tally
	Usage() paging.Usage
	Reading() (planner.Reading, []cgroup.Account)
	Follow(planner.Order)
	Depths(survey bool) (hibernate, stop string)
	Samples() []probes.Sample
	Pod(ram int64) (_ sizing.Pod, allocatable int64, isPod bool)
	Want(lifecycle.Wish)
	Preload(why string, until time.Time)
	AwaitWarm(context.Context) error
	Evict(ctx context.Context, stop bool) error
}

type managerFleet struct{ *lifecycle.Manager }

func (m managerFleet) instances() (all []instance) {
	for _, i := range m.Instances() {
		all = append(all, i)
	}
	return all
}

// each does something to several instances at once.
func each(instances []instance, do func(instance) error) error {
	errs := make([]error, len(instances))
	var all sync.WaitGroup
	for at, i := range instances {
		all.Go(func() { errs[at] = do(i) })
	}
	all.Wait()
	return errors.Join(errs...)
}
