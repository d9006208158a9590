//go:build twins

package twins

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/containerd/containerd/v2/pkg/oci"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// swapReadBy counts the whole machine's reads, up to those that the agent makes afterwards.
func swapReadBy(do func()) int64 {
	before := rig.SwapRead()
	do()
	settle()
	return rig.SwapRead() - before
}

func TestAFunctionOverItsLimitReadsNoMoreThanItsTwin(t *testing.T) {
	for name, settings := range map[string]string{"in a dry run": "dry_run = true", "pinned": ""} {
		t.Run(name, func(t *testing.T) {
			spec := pinned(software.Holder("heap:128"))
			spec.OCI = append(spec.OCI, oci.WithMemoryLimit(uint64(64*mib)), oci.WithMemorySwap(512*mib))
			p := newWorld(t).deploy("tight", spec)
			p.manage(byHand + settings)
			reads := map[*rig.Function]int64{}
			p.onBoth(func(f *rig.Function) {
				reads[f] = swapReadBy(func() {
					for seed := range 20 {
						p.ask(f, post("/peek?pages=1000&seed=%d", seed))
					}
				})
			})
			p.atLeast("read by the twin, which must be short of memory", reads[p.plain], 16*mib)
			p.atMost("read from swap", reads[p.managed], reads[p.plain]*3/2)
			p.call(post("/read"))
		})
	}
}

func TestADryRunMovesNoPage(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("idle", software.Holder("heap:32"))
	p.manage(eager() + "dry_run = true")
	for range 3 {
		p.call(post("/read?part=8"))
		settle()
	}
	p.await("let go by the policy", func(f api.Function) bool { return !f.Wanted })
	settle()
	p.atMost("its shim in swap", procSum(p.helpers(p.managed), "status", "VmSwap"), 0)
	p.atMost("in swap", p.managed.Counts().Swap, 0)
	p.atLeast("mapped", procSum(p.processes(p.managed), "status", "RssAnon"), 32*mib)
}

func TestSleepersThatAreToldToExitStayInTheBudget(t *testing.T) {
	const budget = 64 * mib
	w := newWorld(t)
	for at := range 3 {
		w.deploy(fmt.Sprint("sleeper", at), software.Holder("heap:80"))
	}
	w.manage(fmt.Sprintf("%smemory_budget = \"%dMiB\"", byHand, budget/mib))
	for _, p := range w.pairs {
		p.call(post("/map"))
		p.sleeps()
	}
	read := swapReadBy(func() {
		for _, p := range w.pairs {
			p.onBoth(func(f *rig.Function) {
				task, err := f.Container.Task(f.Context(), nil)
				w.must(err)
				w.must(task.Kill(f.Context(), syscall.SIGTERM))
			})
		}
		for _, p := range w.pairs {
			w.eventually("it drains", func() bool { return strings.Contains(p.managed.Log(), "draining") })
		}
	})
	w.atMost("read after SIGTERM", read, budget)
	for _, p := range w.pairs {
		p.call(post("/read"))
	}
}
