package e2e

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"syscall"
	"testing"

	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/core/containers"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/ociimage"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// record is the label spes.stopped, field by field.
type record map[string]any

func (r record) String() string {
	encoded, _ := json.Marshal(r)
	return string(encoded)
}

func (r record) with(key string, value any) record {
	changed := maps.Clone(r)
	changed[key] = value
	return changed
}

func (w *world) recordOf(f *rig.Function) (r record) {
	w.Helper()
	w.must(json.Unmarshal([]byte(w.labelsOf(f)[stoppedLabel]), &r))
	return r
}

// forge has all that a released agent would have written. Obeying it leaves a mark.
func (w *world) forge(f *rig.Function) record {
	w.Helper()
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	w.must(err)
	return record{
		"boot": strings.TrimSpace(string(boot)), "pid": 1, "committed": true, "ports": []int{8080}, "netns": f.Netns,
		"stdin": mark(f) + "/fifo", "stdout": "file://" + mark(f) + "/log", "restart": "running",
	}
}

func mark(f *rig.Function) string { return filepath.Join(f.Dir, "obeyed") }

// remake replaces a container with one that has the record from its creation, and no task.
func (w *world) remake(f *rig.Function, r record) {
	w.Helper()
	f.Labels = labels(stoppedLabel, r.String())
	w.must(errors.Join(f.Delete(), f.Create()))
}

func (w *world) setLabel(f *rig.Function, key, value string) {
	w.Helper()
	_, err := f.Container.SetLabels(f.Context(), labels(key, value))
	w.must(err)
}

// blameImage gives the container an image that has its record, as if the label had come from there.
func (w *world) blameImage(f *rig.Function) {
	w.Helper()
	name, path := "localhost/"+f.ID+":latest", filepath.Join(f.Dir, "image.tar")
	w.must(ociimage.Image{Name: name, Architecture: runtime.GOARCH, Config: ocispec.ImageConfig{Labels: f.Labels}}.Write(path))
	saved, err := os.Open(path)
	w.must(err)
	defer saved.Close()
	_, err = w.node.Client.Import(f.Context(), saved)
	w.must(err)
	w.must(f.Container.Update(f.Context(), containerd.UpdateContainerOpts(containerd.WithImageName(name))))
}

func (w *world) stored(f *rig.Function) containers.Container {
	w.Helper()
	stored, err := f.Container.Info(f.Context())
	w.must(err)
	return stored
}

// untouched returns a check that nothing has been done to the containers, or on their say.
func (w *world) untouched(all ...*rig.Function) func() {
	before, pids := map[*rig.Function]containers.Container{}, map[*rig.Function]int{}
	for _, f := range all {
		before[f], pids[f] = w.stored(f), w.pid(f)
	}
	return func() {
		w.Helper()
		var errs []error
		for _, f := range all {
			_, err := os.Lstat(mark(f))
			errs = append(errs, expect(errors.Is(err, os.ErrNotExist), "no file made", mark(f)),
				expect(w.pid(f) == pids[f], fmt.Sprint("the task of ", f, " to stay ", pids[f]), w.pid(f)),
				expect(w.stored(f).UpdatedAt.Equal(before[f].UpdatedAt), fmt.Sprint("no update of ", f), slices.Sorted(maps.Keys(w.labelsOf(f)))),
				expect(probes.CheckGate(f.Netns) != nil, "no gate", f.Netns))
		}
		w.must(errors.Join(errs...))
	}
}

func TestAForgedRecordGivesNoOrders(t *testing.T) {
	t.Parallel()
	w := newWorld(t, byHand)
	var all []*rig.Function
	add := func(name string) *rig.Function {
		all = append(all, w.create(rig.Spec{Name: name, Unlabelled: true}))
		return all[len(all)-1]
	}
	f := add("as-made")
	w.remake(f, w.forge(f))

	f = add("rebooted")
	w.remake(f, w.forge(f).with("boot", "an earlier one"))

	// Platforms update their containers, so an update alone proves nothing.
	f = add("updated")
	w.remake(f, w.forge(f))
	w.setLabel(f, "any", "thing")

	f = add("of-image")
	w.remake(f, w.forge(f).with("boot", "an earlier one"))
	w.blameImage(f)

	f = add("elsewhere")
	w.remake(f, w.forge(f).with("netns", all[0].Netns))
	w.must(f.Start())
	w.setLabel(f, "any", "thing")

	f = add("misdated")
	w.remake(f, w.forge(f).with("created", "2020-01-01T00:00:00Z"))
	w.must(f.Start())
	w.setLabel(f, "any", "thing")

	selected := w.create(rig.Spec{Name: "selected"})
	w.remake(selected, w.forge(selected))
	w.must(selected.Start())

	check := w.untouched(append(all, selected)...)
	output := w.spes("release")
	check()
	w.contains(output, "Started 0 ")
	for _, args := range [][]string{{"--dry-run"}, nil} {
		w.must(w.agent.Stop(syscall.SIGTERM))
		logged := len(w.agent.Log())
		w.agent.Args = args
		w.must(w.agent.Start())
		w.eventually(func() error {
			check()
			warned := strings.Count(w.agent.Log()[logged:], "the label spes.stopped is ignored")
			return expect(warned == len(all)+1, "a warning for each", warned)
		})
		w.awaitWarning(api.WarnLabels, true)
		w.awaitState(selected, "warm")
		w.must(expect(len(w.nodeStatus().Functions) == 1, "only the selected function", w.nodeStatus().Functions))
		check()
	}

	// The agent's own record takes the forged one's place.
	w.stop(selected)
	w.get(selected, "/")
	w.must(w.agent.Stop(syscall.SIGTERM))
	w.must(expect(maps.Equal(w.labelsOf(selected), labels("spes.enable", "true")), "no record, and no restart label", w.labelsOf(selected)))
	w.untouched(selected)()
}

// A commit copies a real record, and the container that is made from it finds a real gate.
func TestARecordHoldsOnlyForItsOwnContainer(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "copied"})
	w.stop(f)
	copied := w.recordOf(f).with("stdin", mark(f)+"/fifo")
	w.crashAgent()
	w.remake(f, copied)
	w.setLabel(f, "any", "thing")
	check := w.untouched(f)
	w.spes("release")
	check()

	// The agent is held, so that it never sees the name without a container.
	w.must(errors.Join(f.Start(), w.agent.Start()))
	w.awaitState(f, "warm")
	w.stop(f)
	w.must(w.agent.Signal(syscall.SIGSTOP))
	defer func() { _ = w.agent.Signal(syscall.SIGCONT) }()
	w.remake(f, w.recordOf(f))
	check = w.untouched(f)
	w.must(w.agent.Signal(syscall.SIGCONT))
	w.must(w.agent.Stop(syscall.SIGTERM))
	check()
}

func TestAnImagesLabelsBreakNeitherDiscoveryNorAStop(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "odd", Labels: labels("io.cri-containerd.kind", "sandbox", containerd.StopSignalLabel, "no signal")})
	w.stop(f)
	w.get(f, "/")
}

func TestAProcessThatPosesAsAShimHoldsUpNoStart(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "victim"})
	w.stop(f)
	w.crashAgent()
	const name = "containerd-shim"
	image := rig.Image{Name: "poser", Files: map[string]string{name: filepath.Join(rig.Dir(), "function")}, Entrypoint: []string{"/" + name}}
	w.create(rig.Spec{Name: "poser", Unlabelled: true, Image: image, Args: []string{"--", "-namespace", f.Ref.Namespace, "-id", f.ID, "delete"}})
	w.contains(w.spes("release"), "Started 1 ")
	w.get(f, "/")
}

func TestARealRecordIsUndoneUnselectedUngatedAndInADryRun(t *testing.T) {
	w := start(t, byHand)
	dropped, rebooted := w.deploy(rig.Spec{Name: "dropped"}), w.deploy(rig.Spec{Name: "rebooted"})
	w.setLabel(rebooted, restartLabel, "running")
	w.stop(dropped)
	w.stop(rebooted)
	w.crashAgent()
	w.setLabel(dropped, "spes.enable", "")
	w.setLabel(rebooted, stoppedLabel, w.recordOf(rebooted).with("boot", "an earlier one").String())
	w.must(errors.Join(probes.RemoveGate(dropped.Netns), probes.RemoveGate(rebooted.Netns)))
	w.agent.Args = []string{"--dry-run"}
	w.must(w.agent.Start())
	for _, f := range []*rig.Function{dropped, rebooted} {
		w.eventually(func() error {
			c := w.inspect(f)
			return expect(c.Status == probes.TaskRunning && c.Labels[stoppedLabel] == "", "a task, and no record", c)
		})
	}
	w.must(expect(w.labelsOf(rebooted)[restartLabel] == "running", "the restart label back", w.labelsOf(rebooted)))
}
