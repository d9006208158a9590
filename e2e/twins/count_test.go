//go:build twins

package twins

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// isToldTrulyThroughASleep leaves it asleep.
func (p *pair) isToldTrulyThroughASleep(call caller) {
	p.Helper()
	p.manage(byHand)
	p.call(call)
	p.isToldTruly("awake")
	p.evict()
	p.isToldTruly("asleep")
}

func TestCodeThatContainerdUnpackedIsCounted(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	spec, err := rig.Workload{Runtime: rig.NodeJS, Rows: 20_000}.Spec("")
	w.must(err)
	p := w.deploy("node", spec)
	w.atLeast("code that it maps at another's charge", w.mappedFiles(p.managed)-p.managed.Counts().MappedCache, 16*mib)
	// Its rows are chosen at random, and it fails the request if one is damaged.
	call := func(f *rig.Function) (string, error) {
		_, err := post("/")(f)
		return "", err
	}
	p.isToldTrulyThroughASleep(call)
	p.call(call)
}

func TestALoggerIsCountedAndLosesNoLine(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	p := w.deployEach("logged", func(twin string) rig.Spec {
		spec, err := software.WithLogger(software.Holder("heap:16"), filepath.Join(w.node.Dir, twin+".log"))
		w.must(err)
		return spec
	})
	w.atLeast("the heap of its shim and logger", procSum(w.helpers(p.managed), "status", "RssAnon"), 16*mib)
	p.isToldTrulyThroughASleep(post("/read"))
	p.call(post("/read"))
	p.onBoth(func(f *rig.Function) {
		w.eventually("both calls of "+f.ID+" are logged", func() bool {
			log, _ := os.ReadFile(filepath.Join(w.node.Dir, f.ID+".log"))
			return strings.Count(string(log), "answered") == 2
		})
	})
}

// Where the machine has set no huge pages aside, the function uses a heap, which must be freed.
func TestExplicitHugePagesAreCounted(t *testing.T) {
	t.Parallel()
	const bytes = 32 * mib
	w := newWorld(t)
	setAside := rig.Meminfo("Hugetlb")
	p := w.deploy("hugetlb", software.Holder("hugetlb:32"))
	p.isToldTrulyThroughASleep(post("/read"))
	if setAside >= 2*bytes {
		w.atLeast("its huge pages", w.explicitHugePages(p.managed), bytes)
	} else {
		p.isShrunk()
	}
	p.call(post("/read"))
}

// The bounds are the function's own delay and the caller's own wait, so they hold at any speed.
func TestAWakeIsAsLongAsItsCallerWaited(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("late", software.Holder("heap:16"))
	p.manage(byHand)
	p.sleeps()
	began := time.Now()
	p.ask(p.managed, post("/wait?seconds=1"))
	waited := time.Since(began).Seconds()
	settle()
	told := p.await("measured", func(f api.Function) bool { return f.WakeSeconds > 0 }).WakeSeconds
	p.judge(told >= 1 && told <= waited, "wake_seconds is %.3f, for a delay of 1 s and a wait of %.3f", told, waited)
}
