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

// released is the last commit whose agent froze functions.
const released = "b250e36"

// The build may have to fetch modules, so it comes before the rig takes the network away. If it
// fails here, the test tries again and says why.
func init() {
	if os.Geteuid() == 0 && rig.Dir() == "" {
		_, _ = releasedBinary()
	}
}

// releasedBinary builds spes from the repository's history, and keeps it in the user's cache.
func releasedBinary() (string, error) {
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", err
	}
	binary := filepath.Join(cache, "spes", "spes-"+released)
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
mv "$work/spes" "$1"`, released, binary)
}

// legacy is what the released agent left behind when it was killed.
type legacy struct {
	*world
	frozen, stopped, monitored, onFaasd *rig.Function
	frozenHeap                          string
	frozenPID                           int
	counted                             []api.Function
}

const (
	restartLabel = "containerd.io/restart.status"
	stoppedLabel = "spes.stopped"
)

func leaveLegacy(t *testing.T) legacy {
	t.Parallel()
	l := legacy{world: newWorld(t, "slot = \"200ms\"\npolicy = \"fixed\"\nfixed.keep_alive = 10000")}
	binary, err := releasedBinary()
	l.must(err)
	// The wrapper drops the present binary from the command line.
	l.agent.Wrapper = []string{"sh", "-c", `shift; exec "$0" "$@"`, binary}
	l.must(l.agent.Start())
	l.agent.Wrapper = nil

	l.frozen, l.stopped = l.deploy(rig.Spec{Name: "frozen"}), l.deploy(rig.Spec{Name: "stopped"})
	l.monitored = l.deploy(rig.Spec{Name: "monitored"})
	_, err = l.monitored.Container.SetLabels(l.monitored.Context(), labels(restartLabel, "running"))
	l.must(err)
	l.onFaasd = l.deploy(rig.Spec{Name: "on-faasd", Network: rig.Faasd, Labels: labels("spes.evict", "stop")})
	l.frozenHeap, l.frozenPID = l.get(l.frozen, "/heap"), l.pid(l.frozen)
	all := []*rig.Function{l.frozen, l.stopped, l.monitored, l.onFaasd}
	for _, f := range all {
		// More than the test makes after the kill, so that a store that was lost would show.
		for range 20 {
			l.get(f, "/")
		}
		l.eventually(func() error {
			_, err := l.agent.Evict(t.Context(), f.String(), f != l.frozen)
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

	l.must(expect(l.frozen.Frozen() && l.marked(), "a frozen and marked cgroup", l.frozen.Cgroup()))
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
	_, err := unix.Getxattr(l.frozen.Cgroup(), "trusted.spes.frozen", nil)
	return err == nil
}

// expectUndone looks before it calls, so that no call can do the work.
func (l legacy) expectUndone() {
	l.Helper()
	l.eventually(func() error {
		errs := []error{
			expect(!l.frozen.Frozen() && !l.marked(), "a thawed cgroup with no mark", l.frozen.Cgroup()),
			expect(l.label(l.monitored, restartLabel) == "running", "the restart label back", l.label(l.monitored, restartLabel)),
		}
		for _, f := range []*rig.Function{l.stopped, l.monitored, l.onFaasd} {
			// Only faasd can give a task its network.
			started, record := f != l.onFaasd, l.label(f, stoppedLabel)
			errs = append(errs, expect(record == "" && (l.pid(f) != 0) == started,
				fmt.Sprintf("%s with no record, and started: %t", f.ID, started), fmt.Sprintf("task %d, record %q", l.pid(f), record)))
		}
		return errors.Join(errs...)
	})
	l.must(expect(l.get(l.frozen, "/heap") == l.frozenHeap && l.pid(l.frozen) == l.frozenPID, "the same process and heap", l.pid(l.frozen)))
	l.must(l.onFaasd.Start())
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
	l := leaveLegacy(t)
	l.must(l.agent.Start())
	l.expectUndone()
	l.expectHistory()
}

func TestUpgradeByRelease(t *testing.T) {
	l := leaveLegacy(t)
	l.spes("release")
	l.expectUndone()
	l.must(l.agent.Start())
	l.expectHistory()
}
