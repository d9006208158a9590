//go:build twins

package twins

import (
	"testing"

	"github.com/spes/spes/e2e/internal/software"
)

func TestAMappingOf128GiBIsFetched(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("sparse", software.Holder("sparse:64"))
	p.manage(byHand)
	p.preloads(post("/read?part=2"), 32*mib, 32*mib)
	p.call(post("/read"))
}

func TestReservedAddressesHoldUpNobody(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	vast, neighbour := w.deploy("vast", software.Holder("heap:32", "reserved:2000")), w.deploy("neighbour", software.Holder("heap:32"))
	w.manage(eager())
	agent := []int{w.agent.PID()}
	before := procSum(agent, "io", "rchar")
	for range 2 {
		vast.call(post("/read"))
		neighbour.call(post("/read"))
		for _, p := range []*pair{neighbour, vast} {
			w.eventually(p.managed.ID+" sleeps in a quarter of its heap", func() bool { return p.managed.Counts().Heap < p.plain.Counts().Heap/4 })
		}
	}
	// The pagemap of the reserved addresses is 125 GiB long.
	w.atMost("read by the agent", procSum(agent, "io", "rchar")-before, 512*mib)
}
