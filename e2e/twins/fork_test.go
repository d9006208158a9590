//go:build twins

package twins

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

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

// The short calls let the planner take steps while the long one keeps the wake from ending.
func TestAWakeThatOverlapsOtherCallsIsLearned(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deployGunicorn(2, 64*mib)
	p.manage(byHand)
	p.preloads(func(f *rig.Function) (string, error) {
		var long errgroup.Group
		long.Go(func() error { _, err := post("/wait?seconds=5")(f); return err })
		time.Sleep(100 * time.Millisecond)
		answer, err := post("/read?part=2")(f)
		for end := time.Now().Add(4 * time.Second); err == nil && time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
			_, err = post("/map")(f)
		}
		return answer, errors.Join(err, long.Wait())
	}, 32*mib, 32*mib)
}
