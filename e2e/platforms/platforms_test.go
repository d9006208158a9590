//go:build platforms

// Package platforms tests the spes binary under real Docker, Kubernetes and nerdctl.
package platforms

import (
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/rig"
)

// eager evicts a function as soon as it is idle.
const eager = "slot = \"1s\"\npolicy = \"fixed\"\nfixed.keep_alive = 2\nlog_level = \"debug\"\n"

// heapMiB is large enough that what a health check touches is a small part.
const heapMiB = "96"

func TestMain(m *testing.M) {
	rig.TestMain(m, rig.Needs{Containers: true}, "the tests on Docker, Kubernetes and nerdctl")
}

// world is what a test sees of any platform.
type world struct {
	*testing.T
	status func() (api.Status, error)
	// leeway is how many percent more than a quarter of its memory a sleeper may hold.
	leeway int64
}

// scratch returns a directory that outlives the mounts in it, on a machine shielded from daemons.
func scratch(t *testing.T) string {
	rig.NeedRoot(t)
	w := world{T: t}
	dir := w.text(os.MkdirTemp(rig.Dir(), "node"))
	w.must(node.Shield(dir))
	return dir
}

// startAgent runs an eager agent that has to find the containerds by itself.
func startAgent(t *testing.T, dir, settings string) (world, *rig.Agent) {
	return startAgentWith(t, dir, eager+settings)
}

func startAgentWith(t *testing.T, dir, settings string) (world, *rig.Agent) {
	agent, err := node.NewAgent(dir, settings)
	w := world{T: t, status: func() (api.Status, error) { return agent.Status(t.Context()) }}
	w.must(err)
	w.must(agent.Start())
	t.Cleanup(func() {
		if err := agent.Stop(syscall.SIGTERM); err != nil {
			t.Errorf("the agent ended with: %v", err)
		}
		if log := agent.Log(); t.Failed() {
			t.Logf("the agent's log ends:\n%s", log[max(0, len(log)-6000):])
		}
	})
	return w, agent
}

// sideBySide returns once all the tests have ended.
func sideBySide(t *testing.T, tests map[string]func(*testing.T)) {
	var running sync.WaitGroup
	for name, test := range tests {
		running.Go(func() { t.Run(name, test) })
	}
	running.Wait()
}

func (w world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

func (w world) text(output string, err error) string {
	w.Helper()
	w.must(err)
	return output
}

func (w world) eventually(check func() error) {
	w.Helper()
	w.must(rig.Await(node.Patience, func() error {
		err := check()
		if err != nil {
			// Most checks start a process.
			time.Sleep(300 * time.Millisecond)
		}
		return err
	}))
}

func want[T any](holds bool, what string, got T) error {
	if holds {
		return nil
	}
	return fmt.Errorf("want %s; got %+v", what, got)
}

func (w world) equal(got, wanted, what string) {
	w.Helper()
	w.must(want(got == wanted, fmt.Sprintf("%s to be %q", what, wanted), got))
}

func (w world) lookUp(id string) (f api.Function, listed bool, err error) {
	status, err := w.status()
	if at := slices.IndexFunc(status.Functions, func(f api.Function) bool { return f.ID == id }); at >= 0 {
		return status.Functions[at], true, nil
	}
	return f, false, err
}

func (w world) await(id, what string, holds func(api.Function) bool) (f api.Function) {
	w.Helper()
	w.eventually(func() (err error) {
		var listed bool
		if f, listed, err = w.lookUp(id); err != nil {
			return err
		}
		return want(listed && holds(f), id+" "+what, f)
	})
	return f
}

func (w world) hibernated(id string) api.Function {
	w.Helper()
	return w.await(id, "hibernated", func(f api.Function) bool { return f.State == "hibernated" })
}

func (w world) unmanaged(id string) {
	w.Helper()
	f, listed, err := w.lookUp(id)
	w.must(err)
	w.must(want(!listed, id+" left alone", f))
}

// shrinks waits until the function holds at most a quarter of its warm memory.
func (w world) shrinks(id string) {
	w.Helper()
	f := w.await(id, "at a quarter of its memory", func(f api.Function) bool {
		return f.WarmMemoryBytes > 64<<20 && 100*f.MemoryBytes <= (25+w.leeway)*f.WarmMemoryBytes
	})
	w.Logf("%s holds %.1f of %.1f MiB", id, float64(f.MemoryBytes)/(1<<20), float64(f.WarmMemoryBytes)/(1<<20))
}

// sleepsThrough checks that what happens during do is no call, and wakes nothing.
func (w world) sleepsThrough(id string, do func()) {
	w.Helper()
	before := w.hibernated(id)
	do()
	for range 20 {
		after := w.await(id, "listed", func(api.Function) bool { return true })
		w.must(want(after.State == "hibernated" && after.Invocations == before.Invocations && after.WokenBy == before.WokenBy,
			fmt.Sprintf("%s asleep with %d calls", id, before.Invocations), after))
		time.Sleep(250 * time.Millisecond)
	}
}

// countsExactly makes each call on a sleeper, twice over, and compares the count.
func (w world) countsExactly(id string, calls ...func() (string, error)) {
	w.Helper()
	before := w.hibernated(id).Invocations
	for _, call := range calls {
		for range 2 {
			answer := w.text(call())
			w.must(want(strings.HasPrefix(answer, "peer=") || strings.HasPrefix(answer, `{"reads"`), "the function's answer", answer))
			before++
		}
		after := w.await(id, "asleep after its calls", func(f api.Function) bool { return f.State == "hibernated" && f.Invocations >= before })
		w.must(want(after.Invocations == before, fmt.Sprint(before, " calls"), after))
	}
}

// neverStops checks that a function which is told to stop only hibernates, and names its platform as the cause.
func (w world) neverStops(agent *rig.Agent, id, platform string) {
	w.Helper()
	w.sleepsThrough(id, func() { w.text(agent.Command("evict", "--stop", id)) })
	explanation := w.text(agent.Command("explain", id))
	w.must(want(strings.Contains(explanation, platform), "the cause", explanation))
}

// post returns a call that is never repeated.
func post(url string) func() (string, error) {
	return func() (string, error) { return rig.Get(new(rig.Node).HTTP(false), url) }
}

// withImage fills in the one word of a quick start that is the reader's own.
func withImage(command *exec.Cmd) *exec.Cmd {
	last := len(command.Args) - 1
	command.Args[last] = strings.Replace(command.Args[last], "IMAGE", node.FunctionImage, 1)
	return command
}
