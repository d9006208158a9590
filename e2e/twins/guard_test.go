//go:build twins

package twins

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

const restartAt = 100 * mib

func pm2(role string) rig.Spec {
	return software.PM2(role, restartAt/mib, scaled(500*time.Millisecond))
}

// leakUntilRestart feeds the leak, with time to fall asleep after each job, until pm2 restarts it.
// The agent may let a quarter go unseen, so half is too much.
func (p *pair) leakUntilRestart(job caller) {
	p.Helper()
	const most = restartAt + restartAt/2
	p.call(job)
	p.manage(eager())
	p.await("asleep", asleep)
	p.eventually("half of its heap is out", func() bool { return p.managed.Counts().Heap < p.plain.Counts().Heap/2 })
	restarted := func(f *rig.Function) bool { return strings.Contains(f.Log(), "exceeds --max-memory-restart") }
	largest := map[*rig.Function]int64{}
	leaking := func(f *rig.Function) bool { return !restarted(f) && largest[f] <= most }
	for leaking(p.plain) || leaking(p.managed) {
		p.onBoth(func(f *rig.Function) {
			if !leaking(f) {
				return
			}
			p.ask(f, job)
			for _, pid := range p.processes(f) {
				largest[f] = max(largest[f], procSum([]int{pid}, "status", "RssAnon", "VmSwap"))
			}
		})
		time.Sleep(3 * eagerSlot())
	}
	p.onBoth(func(f *rig.Function) { p.atMost("the leak in "+f.ID+" before pm2 saw it", largest[f], most) })
	p.atLeast("the leak in "+p.managed.ID+" when it was restarted", largest[p.managed], largest[p.plain]*3/4)
	// pm2 starts the new process before it ends the old one.
	p.onBoth(func(f *rig.Function) {
		p.eventually("the restart is over", func() bool { return !restarted(f) || strings.Contains(f.Log(), "disconnected") })
	})
	p.call(job)
}

func TestPM2SeesALeakInAServer(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("server", pm2("server"))
	p.leakUntilRestart(func(f *rig.Function) (string, error) {
		// On a slow machine pm2 ends the old process before the new one listens.
		p.awaitListener(f)
		return post("/")(f)
	})
}

func TestPM2SeesALeakInAWorkerThatIsNeverCalled(t *testing.T) {
	t.Parallel()
	p := newWorld(t).deploy("worker", pm2("worker"))
	p.leakUntilRestart(func(f *rig.Function) (string, error) {
		job := filepath.Join(f.Dir, "jobs", "job")
		if err := errors.Join(os.MkdirAll(filepath.Dir(job), 0o755), os.WriteFile(job, nil, 0o644)); err != nil {
			return "", err
		}
		return "", rig.Await(patience(), func() error {
			if _, err := os.Stat(job); !errors.Is(err, fs.ErrNotExist) {
				return errors.New("the job is not done")
			}
			return nil
		})
	})
	calls := p.reported().Invocations
	p.judge(calls == 0, "%d calls were counted, and none was made", calls)
}
