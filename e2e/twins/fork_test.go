//go:build twins

package twins

import (
	"fmt"
	"strings"
	"testing"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

func (w *world) deployGunicorn(workers int, heap int64) *pair {
	w.Helper()
	p := w.deploy("gunicorn", software.PreloadedGunicorn(workers, fmt.Sprint("heap:", heap/mib)))
	p.onBoth(func(f *rig.Function) {
		w.eventually("its workers have booted", func() bool { return strings.Count(f.Log(), "] ready") >= workers })
	})
	return p
}

func TestFourWorkersSleepAndLearnAsOne(t *testing.T) {
	t.Parallel()
	// Counted once for each process, this is more than a fast disk reads in the time of a start.
	heap := max(512*mib/int64(*slowness), 96*mib)
	p := newWorld(t).deployGunicorn(4, heap)
	p.manage(byHand)
	p.preloads(post("/read?part=2"), heap/2, heap/2)
	p.call(post("/read"))
}

func TestSixtyFourWorkersCostTheAgentLittle(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deployGunicorn(64, 96*mib)
	p.manage(byHand)
	agent := []int{p.agent.PID()}
	before := procSum(agent, "status", "VmHWM")
	defer func() { p.atMost("the agent's growth", procSum(agent, "status", "VmHWM")-before, 24*mib) }()
	p.teach(post("/read?part=2"))
	p.sleeps()
	p.must(p.tryPreload())
	p.call(post("/read"))
}

func TestWhatOneChildNeededServesTheNext(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("forking", software.ForkingHolder("heap:64"))
	p.manage(byHand)
	p.preloads(post("/read?part=2"), 32*mib, 32*mib)
	p.call(post("/read"))
}
