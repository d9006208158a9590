//go:build twins

package twins

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/e2e/internal/software"
)

func TestABusyFunctionKeepsItsHugePages(t *testing.T) {
	t.Parallel()
	const heap = 64 * mib
	w := newWorld(t)
	huge := w.deploy("huge", software.Holder("transparent:64"))
	// The control shows that the agent has had the time to trim.
	control := w.deploy("control", software.Holder("heap:64"))
	hugePages := func() int64 { return procSum(w.processes(huge.managed), "smaps_rollup", "AnonHugePages") }
	before := hugePages()
	w.manage(byHand)
	least := before
	trimmed := func(p *pair) func() bool {
		return func() bool {
			huge.call(post("/read?part=8"))
			control.call(post("/read?part=8"))
			least = min(least, hugePages())
			time.Sleep(scaled(100 * time.Millisecond))
			return p.managed.Counts().Out >= heap/8
		}
	}
	w.eventually("the control is trimmed", trimmed(control))
	mode, err := os.ReadFile("/sys/kernel/mm/transparent_hugepage/enabled")
	w.must(err)
	if strings.Contains(string(mode), "[never]") {
		w.eventually("it is trimmed like any other, on a machine without huge pages", trimmed(huge))
	} else {
		w.atLeast("its huge pages before the agent", before, heap/2)
		w.atLeast("its huge pages under the agent", least, before)
		w.atMost("in swap", huge.managed.Counts().Swap, 0)
	}
	huge.call(post("/read"))
	control.call(post("/read"))
}
