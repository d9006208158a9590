package e2e

import (
	"errors"
	"strings"
	"syscall"
	"testing"
	"time"

	containerd "github.com/containerd/containerd/v2/client"
	"github.com/containerd/containerd/v2/pkg/cio"
	"github.com/containerd/containerd/v2/pkg/oci"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

func (w *world) task(f *rig.Function) containerd.Task {
	w.Helper()
	task, err := f.Container.Task(f.Context(), nil)
	w.must(err)
	return task
}

func TestSignalReachesAHibernatedFunction(t *testing.T) {
	w := start(t, byHand)
	for name, signal := range map[string]func(*rig.Function) error{
		"platform": func(f *rig.Function) error { return f.Stop(syscall.SIGTERM) },
		"kill":     func(f *rig.Function) error { return syscall.Kill(w.pid(f), syscall.SIGTERM) },
	} {
		f := w.deploy(rig.Spec{Name: name})
		w.hibernate(f)
		w.must(signal(f))
		w.awaitState(f, "exited")
		w.contains(f.Log(), "terminated")
	}
}

func TestExecRunsInASleeperAndPreventsAStop(t *testing.T) {
	w := start(t, eager)
	f := w.deploy(rig.Spec{Name: "visited"})
	w.awaitState(f, "hibernated")
	spec, err := f.Container.Spec(f.Context())
	w.must(err)
	spec.Process.Args = []string{"/function", "-exit-after=1h"}
	process, err := w.task(f).Exec(f.Context(), "shell", spec.Process, cio.NullIO)
	w.must(err)
	exited, err := process.Wait(f.Context())
	w.must(err)
	w.must(process.Start(f.Context()))
	w.eventually(func() error {
		_, err := w.agent.Command("evict", "--stop", "visited")
		return expect(err != nil && strings.Contains(err.Error(), "an exec is running"), "a refused stop", err)
	})
	w.must(process.Kill(f.Context(), syscall.SIGTERM))
	w.must(expect((<-exited).ExitCode() == 128+uint32(syscall.SIGTERM), "the exec to end by its signal", ""))
	status := w.status(f)
	w.must(expect(status.State == "hibernated" && status.Invocations == 1, "no wake and no call", status))
}

func TestCostlyExecChecksKeepNoFunctionAwake(t *testing.T) {
	// A quiet time of 2 s always has checks in it.
	w := start(t, "slot = \"8s\"\npolicy = \"fixed\"\nfixed.keep_alive = 1\n")
	f := w.deploy(rig.Spec{Name: "checked"})
	w.get(f, "/")
	spec, err := f.Container.Spec(f.Context())
	w.must(err)
	// It builds a heap, and fails to listen.
	spec.Process.Args = []string{"/function", "-heap=160", "-listen=nowhere"}
	// Its keep-alive alone takes two slots.
	w.must(rig.Await(3*patience, func() error {
		process, err := w.task(f).Exec(f.Context(), "check", spec.Process, cio.NullIO)
		w.must(err)
		exited, err := process.Wait(f.Context())
		w.must(errors.Join(err, process.Start(f.Context())))
		<-exited
		_, err = process.Delete(f.Context())
		w.must(err)
		time.Sleep(1300 * time.Millisecond)
		return expect(w.status(f).State == "hibernated", "it asleep", w.status(f))
	}))
}

func TestOperatorsPauseAndStopAreLeftAlone(t *testing.T) {
	w := start(t, byHand)
	paused, stopped := w.deploy(rig.Spec{Name: "paused"}), w.deploy(rig.Spec{Name: "stopped"})
	w.hibernate(paused)
	w.must(w.task(paused).Pause(paused.Context()))
	w.must(stopped.Stop(syscall.SIGTERM))
	w.awaitState(paused, "paused")
	w.awaitState(stopped, "exited")
	w.refused("it is paused", "evict", "--stop", "paused")
	w.refused("it is paused", "preload", "paused")
	w.refused("it is exited", "evict", "stopped")
	w.refused("it is exited", "preload", "stopped")
	w.spes("release")
	w.must(w.agent.Stop(syscall.SIGTERM))
	w.spes("release")
	w.must(w.agent.Start())
	w.awaitState(paused, "paused")
	w.must(expect(w.pid(stopped) == 0, "no start", w.pid(stopped)))

	w.must(w.task(paused).Resume(paused.Context()))
	w.get(paused, "/")
	w.hibernate(paused)
}

func TestPausedFunctionIsPagedOutAndStaysPaused(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "idle", Args: []string{"-heap=64"}})
	heap := w.get(f, "/heap")
	w.must(w.task(f).Pause(f.Context()))
	w.eventually(func() error { return expect(f.Memory() < 16<<20, "its memory out", f.Memory()) })
	w.must(expect(w.status(f).State == "paused", "it still paused", w.status(f)))
	w.must(w.task(f).Resume(f.Context()))
	w.contains(w.get(f, "/heap"), heap)
}

func TestCrashInAnyState(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "mortal", Args: []string{"-startup=500ms"}, OCI: []oci.SpecOpts{oci.WithMemoryLimit(64 << 20), oci.WithMemorySwap(64 << 20)}})
	kill := func() { w.must(syscall.Kill(w.pid(f), syscall.SIGKILL)) }
	for _, crash := range []func(){kill, func() { w.hibernate(f); kill() }, func() { w.get(f, "/leak") }} {
		crash()
		w.awaitState(f, "exited")
		w.must(f.Stop(syscall.SIGKILL))
		w.must(f.Start())
		w.get(f, "/")
	}

	// One that dies while the agent is starting it is the agent's to start again.
	w.stop(f)
	starts := strings.Count(f.Log(), "started")
	go func() { _, _ = f.Get("/") }()
	w.eventually(func() error { return expect(strings.Count(f.Log(), "started") > starts, "a start", f.Log()) })
	kill()
	w.await(f, "another start", func(s api.Function) bool { return s.State == "warm" && strings.Count(f.Log(), "started") > starts+1 })
	w.get(f, "/")
}

func TestSleeperReplacesItsOOMKilledChild(t *testing.T) {
	w := start(t, byHand)
	f := w.deploy(rig.Spec{Name: "supervised", Args: []string{"-supervise", "--", "-heap=64"}, OCI: []oci.SpecOpts{oci.WithMemoryLimit(96 << 20), oci.WithMemorySwap(96 << 20)}})
	process := strings.Fields(w.get(f, "/"))[1]
	w.hibernate(f)
	// Only the memory controller can have the kernel itself send the signal.
	if v1 := strings.Replace(f.Cgroup(), "/unified/", "/memory/", 1); v1 != f.Cgroup() {
		w.must(rig.Run("sh", "-c", `echo $$ > "$0"/cgroup.procs && dd if=/dev/zero of=/dev/null bs=40M count=1`, v1))
	} else {
		w.must(rig.Run("sh", "-c", `kill -KILL $(tail -n 1 "$0"/cgroup.procs)`, v1))
	}
	w.eventually(func() error {
		body, err := f.Get("/")
		return expect(err == nil && !strings.Contains(body, process), "a new child", err)
	})
}
