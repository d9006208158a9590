package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/containerd/containerd/v2/core/leases"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// mountDisk gives a directory a small file system of its own.
func (w *world) mountDisk(dir string) (unmount func()) {
	w.Helper()
	disk := filepath.Join(w.node.Dir, "disk")
	w.must(errors.Join(os.MkdirAll(dir, 0o700), rig.Run("mkfs.ext4", "-q", "-m0", disk, "16M"), rig.Run("mount", "-o", "loop", disk, dir)))
	return func() { _ = unix.Unmount(dir, unix.MNT_DETACH) }
}

func (w *world) stallDisk(dir string) (mend func()) {
	w.Helper()
	w.must(rig.Run("fsfreeze", "--freeze", dir))
	return func() { _ = rig.Run("fsfreeze", "--unfreeze", dir) }
}

func TestDecisionsAndWakesOutliveTheDisk(t *testing.T) {
	for name, fault := range map[string]func(*world, string) (mend func()){
		"full": func(w *world, dir string) func() {
			_ = exec.Command("dd", "if=/dev/zero", "of="+dir+"/filler", "bs=1k").Run()
			// The file has room for a while; more functions' history must outgrow it.
			log := "timestamp,function\n"
			for at := range 3000 {
				log += fmt.Sprintf("%d,filler-%d\n", time.Now().Unix()-5, at)
			}
			_, _ = w.agent.Import(w.Context(), strings.NewReader(log))
			return func() { w.must(os.Remove(dir + "/filler")) }
		},
		"stalled": (*world).stallDisk,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, eager)
			dir := w.agent.StateDir
			defer w.mountDisk(dir)()
			w.must(w.agent.Start())
			f := w.deploy(rig.Spec{Name: "diskless"})
			mend := sync.OnceFunc(fault(w, dir))
			defer mend()
			w.awaitWarning(api.WarnStore, true)
			for range 3 {
				w.awaitState(f, "hibernated")
				w.get(f, "/")
			}
			mend()
			w.awaitWarning(api.WarnStore, false)
			w.must(w.agent.Stop(syscall.SIGTERM))
			w.must(w.agent.Start())
			w.await(f, "the calls made meanwhile", func(s api.Function) bool { return s.Invocations == 4 })
		})
	}
}

func TestReleaseFindsAStopRecordThatIsStillBeingWritten(t *testing.T) {
	for name, ahead := range map[string]time.Duration{"on its own": 0, "behind a collection": 3 * time.Second} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			w := newWorld(t, byHand)
			metadata := filepath.Join(w.node.Dir, "containerd", "io.containerd.metadata.v1.bolt")
			w.node.StopContainerd()
			defer w.mountDisk(metadata)()
			w.must(errors.Join(w.node.StartContainerd(), w.agent.Start()))
			f := w.deploy(rig.Spec{Name: "halfway"})
			if ahead > 0 {
				// A deletion has containerd collect its garbage, and hold up all writers meanwhile.
				lease, err := w.node.Client.LeasesService().Create(f.Context(), leases.WithRandomID())
				w.must(errors.Join(err, w.node.Client.LeasesService().Delete(f.Context(), lease)))
			}

			mend := w.stallDisk(metadata)
			defer mend()
			time.Sleep(ahead)
			go func() { _, _ = w.agent.Evict(t.Context(), f.ID, true) }()
			time.Sleep(2 * time.Second)
			w.crashAgent()
			time.AfterFunc(2*time.Second, mend)
			w.spes("release")
			// This write queues behind the dead agent's.
			_, err := f.Container.SetLabels(f.Context(), labels("written", "later"))
			w.must(err)
			w.awake(f)
		})
	}
}
