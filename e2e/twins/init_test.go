//go:build twins

package twins

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"time"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// moveInit puts the container's first process in a cgroup below the container's own.
func (w *world) moveInit(f *rig.Function, child string) {
	w.Helper()
	for _, parent := range []string{f.Cgroup(), f.MemoryCgroup()} {
		dir := filepath.Join(parent, child)
		w.must(errors.Join(os.MkdirAll(dir, 0o755), os.WriteFile(dir+"/cgroup.procs", []byte(strconv.Itoa(w.inits[f])), 0)))
	}
}

func TestAServiceBesideInitsCgroupIsWatched(t *testing.T) {
	t.Parallel()
	const calls = 60
	w := newWorld(t)
	p := w.deploy("system", software.HolderUnderInit("heap:32"))
	// This is systemd's layout. A socket belongs to the cgroup in which it was made.
	p.onBoth(func(f *rig.Function) {
		w.moveInit(f, "system.slice/holder.service")
		w.must(os.WriteFile(filepath.Join(f.Dir, "start"), nil, 0o644))
		f.Port = 8080
		w.awaitListener(f)
		w.moveInit(f, "init.scope")
	})
	// Five slots without a call cannot be put down to a busy machine.
	w.manage(fmt.Sprintf("slot = %q\nfixed.keep_alive = 5", eagerSlot()))
	slept := 0
	for call := range calls {
		p.call(post("/read?part=32"))
		if call > 0 && asleep(p.reported()) {
			slept++
		}
		time.Sleep(eagerSlot() / 3)
	}
	w.judge(slept == 0, "it was asleep after %d of %d calls", slept, calls)
	counted := p.await("asleep", asleep).Invocations
	w.judge(counted == calls, "%d of %d calls were counted", counted, calls)
	w.eventually("it sleeps in a quarter of its heap", func() bool { return p.managed.Counts().Heap < p.plain.Counts().Heap/4 })
	p.call(post("/read"))
}
