package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// release is a commit whose leavings every later agent must deal with.
type release struct {
	commit string
	// first is set for the agent that froze its sleepers, and stopped faasd's functions.
	first bool
}

var releases = []release{{commit: "b250e36", first: true}, {commit: "354cf1f"}}

// The build may have to fetch modules, so it comes before the rig takes the network away. If it
// fails here, the test tries again and says why.
func init() {
	if os.Geteuid() == 0 && rig.Dir() == "" {
		for _, r := range releases {
			_, _ = r.binary()
		}
	}
}

// binary builds spes from the repository's history, and keeps it in the user's cache.
func (r release) binary() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	binary := filepath.Join(cache, "spes", "spes-"+r.commit)
	if _, err := os.Stat(binary); err == nil {
		return binary, nil
	}
	return binary, rig.Run("sh", "-euc", `
mkdir -p "${1%/*}"
work=$(mktemp -d "$1.XXXXXX")
trap 'rm -rf "$work"' EXIT
git -C .. archive --output "$work/source.tar" "$0"
tar -x -C "$work" -f "$work/source.tar"
CGO_ENABLED=0 go build -C "$work" -buildvcs=false -o spes ./cmd/spes
mv "$work/spes" "$1"`, r.commit, binary)
}

func (w *world) startReleased(r release) {
	w.Helper()
	binary, err := r.binary()
	w.must(err)
	// The wrapper drops the present binary from the command line.
	w.agent.Wrapper = []string{"sh", "-c", `shift; exec "$0" "$@"`, binary}
	w.must(w.agent.Start())
	w.agent.Wrapper = nil
}

// legacy is what a released agent left behind when it was killed.
type legacy struct {
	*world
	release
	sleeper, stopped, monitored, onFaasd *rig.Function
	sleeperHeap                          string
	sleeperPID                           int
	counted                              []api.Function
}

const (
	restartLabel = "containerd.io/restart.status"
	stoppedLabel = "spes.stopped"
)

func afterEachRelease(t *testing.T, test func(legacy)) {
	t.Parallel()
	for _, r := range releases {
		t.Run(r.commit, func(t *testing.T) { test(leaveLegacy(t, r)) })
	}
}

func leaveLegacy(t *testing.T, r release) legacy {
	t.Parallel()
	l := legacy{release: r, world: newWorld(t, "slot = \"200ms\"\npolicy = \"fixed\"\nfixed.keep_alive = 10000")}
	l.startReleased(r)

	l.sleeper, l.stopped = l.deploy(rig.Spec{Name: "sleeper"}), l.deploy(rig.Spec{Name: "stopped"})
	l.monitored = l.deploy(rig.Spec{Name: "monitored"})
	l.setLabel(l.monitored, restartLabel, "running")
	l.onFaasd = l.deploy(rig.Spec{Name: "on-faasd", Network: rig.Faasd, Labels: labels("spes.evict", "stop")})
	l.sleeperHeap, l.sleeperPID = l.get(l.sleeper, "/heap"), l.pid(l.sleeper)
	all := []*rig.Function{l.sleeper, l.stopped, l.monitored, l.onFaasd}
	for _, f := range all {
		// More than the test makes after the kill, so that a store that was lost would show.
		for range 20 {
			l.get(f, "/")
		}
		l.eventually(func() error {
			_, err := l.agent.Evict(t.Context(), f.String(), f != l.sleeper)
			return err
		})
		l.counted = append(l.counted, l.status(f))
	}

	// One more call makes one more write, which has all that came before.
	writes := l.nodeStatus().Health.StoreWrites
	witness := l.deploy(rig.Spec{Name: "witness"})
	l.eventually(func() error {
		l.get(witness, "/")
		now := l.nodeStatus().Health.StoreWrites
		return expect(now >= writes+2, "the store to be written", now)
	})
	l.crashAgent()

	if r.first {
		l.must(expect(l.sleeper.Frozen() && l.marked(), "a frozen and marked cgroup", l.sleeper.Cgroup()))
	} else {
		_, swapped := l.sleeper.Mapped()
		l.must(expect(l.counted[0].State == "hibernated" && swapped > 0, "a hibernated function with memory in swap", fmt.Sprint(swapped, l.counted[0])))
		all = slices.DeleteFunc(all, func(f *rig.Function) bool { return f == l.onFaasd })
	}
	for _, f := range all[1:] {
		l.must(expect(l.pid(f) == 0 && l.label(f, stoppedLabel) != "", "no task, and a record", f.ID))
	}
	return l
}

func (w *world) nodeStatus() api.Status {
	w.Helper()
	status, err := w.agent.Status(w.Context())
	w.must(err)
	return status
}

func (l legacy) label(f *rig.Function, key string) string {
	l.Helper()
	all, err := f.Container.Labels(f.Context())
	l.must(err)
	return all[key]
}

func (l legacy) marked() bool {
	_, err := unix.Getxattr(l.sleeper.Cgroup(), "trusted.spes.frozen", nil)
	return err == nil
}

// expectUndone looks before it calls, so that no call can do the work.
func (l legacy) expectUndone() {
	l.Helper()
	l.eventually(func() error {
		errs := []error{
			expect(!l.sleeper.Frozen() && !l.marked(), "a thawed cgroup with no mark", l.sleeper.Cgroup()),
			expect(l.label(l.monitored, restartLabel) == "running", "the restart label back", l.label(l.monitored, restartLabel)),
		}
		for _, f := range []*rig.Function{l.stopped, l.monitored, l.onFaasd} {
			// Only faasd can give a task its network.
			started, record := f != l.onFaasd || !l.first, l.label(f, stoppedLabel)
			errs = append(errs, expect(record == "" && (l.pid(f) != 0) == started,
				fmt.Sprintf("%s with no record, and started: %t", f.ID, started), fmt.Sprintf("task %d, record %q", l.pid(f), record)))
		}
		return errors.Join(errs...)
	})
	l.must(expect(l.get(l.sleeper, "/heap") == l.sleeperHeap && l.pid(l.sleeper) == l.sleeperPID, "the same process and heap", l.pid(l.sleeper)))
	if l.first {
		l.must(l.onFaasd.Start())
	}
	for _, f := range []*rig.Function{l.stopped, l.monitored, l.onFaasd} {
		l.get(f, "/")
	}
}

func (l legacy) expectHistory() {
	l.Helper()
	for _, before := range l.counted {
		l.eventually(func() error {
			now, err := l.agent.Function(before.ID)
			return errors.Join(err, expect(now.Invocations >= max(before.Invocations, 20), fmt.Sprint(before.Invocations, " calls or more"), now))
		})
	}
	warnings := l.nodeStatus().Warnings
	l.must(expect(!slices.ContainsFunc(warnings, func(w api.Warning) bool { return w.Kind == api.WarnStore }), "a sound store", warnings))
	files, err := os.ReadDir(l.agent.StateDir)
	l.must(err)
	for _, file := range files {
		l.must(expect(!strings.HasPrefix(file.Name(), "spes.db."), "no store set aside", file.Name()))
	}
}

func TestUpgradeByTheAgent(t *testing.T) {
	afterEachRelease(t, func(l legacy) {
		l.must(l.agent.Start())
		l.expectUndone()
		l.expectHistory()
	})
}

func TestUpgradeByRelease(t *testing.T) {
	afterEachRelease(t, func(l legacy) {
		// Release needs no store.
		aside := l.agent.StateDir + ".aside"
		l.must(os.Rename(l.agent.StateDir, aside))
		l.spes("release")
		l.expectUndone()
		l.must(errors.Join(os.Rename(aside, l.agent.StateDir), l.agent.Start()))
		l.expectHistory()
	})
}

// Only its gate vouches for a released agent's record, and a failed start removes the gate.
func TestUpgradeOutlastsAFailedStart(t *testing.T) {
	t.Parallel()
	w := newWorld(t, byHand)
	w.startReleased(releases[len(releases)-1])
	f := w.deploy(rig.Spec{Name: "fragile", Args: []string{"-fail-if=/shared/broken"}})
	w.stop(f)
	w.crashAgent()
	broken := filepath.Join(f.Dir, "broken")
	w.must(os.WriteFile(broken, nil, 0o600))
	w.refused("exited before it was ready", "release")
	w.must(os.Remove(broken))
	w.contains(w.spes("release"), "Started 1 ")
	w.get(f, "/")
}
