//go:build twins

package twins

import (
	"testing"

	"github.com/containerd/containerd/v2/pkg/oci"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// withSwapLimit grants swap as Docker's --memory-swap does. On cgroup v2 runc makes it memory.swap.max.
func withSwapLimit(spec rig.Spec, swap int64) rig.Spec {
	const memory = 256 * mib
	spec.OCI = append(spec.OCI, oci.WithMemoryLimit(uint64(memory)), oci.WithMemorySwap(memory+swap))
	return spec
}

func TestAFunctionThatMayNotSwapStaysOutOfSwap(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("secret", withSwapLimit(software.Holder("heap:64"), 0))
	p.manage(byHand)
	p.call(post("/read"))
	p.staysWhole("swap limit")
	p.call(post("/read"))
}

// This is a pod's shape under the kubelet's LimitedSwap.
func TestLimitedSwapIsKeptAndWhatIsWrittenIsFreed(t *testing.T) {
	const limit = 32 * mib
	p := newWorld(t).deploy("limited", withSwapLimit(software.Holder("heap:96"), limit))
	start := rig.SwapWritten()
	p.manage(byHand)
	// The second sleep starts from what a wake at the limit has left.
	for range 2 {
		p.call(post("/read"))
		before := rig.SwapWritten()
		settle()
		p.evict()
		settle()
		counts := p.managed.Counts()
		freed := p.plain.Counts().Heap - counts.Heap
		p.atMost("in swap", counts.Swap, limit)
		p.atLeast("freed", freed, max(limit/4, counts.Swap*3/4, (rig.SwapWritten()-before)/2))
	}
	p.countsWrites(start)
	p.call(post("/read"))
}

// systemd-oomd kills the largest user of swap once nine tenths of it are in use.
func TestTheLastTenthOfSwapStaysFree(t *testing.T) {
	rig.NeedRoot(t)
	const swap = 128 * mib
	err := rig.WithSwapFile(swap, func() {
		// The subtest removes its functions before the swap goes.
		t.Run("two sleepers that would fill it", func(t *testing.T) {
			w := newWorld(t)
			first, second := w.deploy("first", software.Holder("heap:80")), w.deploy("second", software.Holder("heap:80"))
			w.manage(byHand)
			first.sleeps()
			// The agent may refuse, or write what fits.
			_, err := w.agent.Evict(t.Context(), second.managed.String(), false)
			w.Log("evict:", err)
			settle()
			w.atLeast("free swap", rig.Meminfo("SwapFree"), rig.Meminfo("SwapTotal")/10)
			first.call(post("/read"))
			second.call(post("/read"))
		})
	})
	if err != nil {
		t.Fatal(err)
	}
}
