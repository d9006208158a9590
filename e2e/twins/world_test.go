//go:build twins

package twins

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// byHand is a policy that lets nothing go, so that only the test puts a function to sleep. What
// that frees is not to depend on the speed of the machine's disk.
const byHand = "slot = \"1s\"\nfixed.keep_alive = 10000\nwake_within = \"10m\"\n"

func eagerSlot() time.Duration { return scaled(250 * time.Millisecond) }

// eager is a policy that lets go after one idle slot.
func eager() string { return fmt.Sprintf("slot = %q\nfixed.keep_alive = 1\n", eagerSlot()) }

// world is a node of a test's own, with its agent and its twins.
type world struct {
	*testing.T
	node  *rig.Node
	agent *rig.Agent
	pairs []*pair
	// inits has each container's first process. To ask containerd again would wake a sleeper's shim.
	inits map[*rig.Function]int
}

func newWorld(t *testing.T) *world {
	t.Helper()
	rig.NeedRoot(t)
	w := &world{T: t, inits: map[*rig.Function]int{}}
	var err error
	w.node, err = rig.StartNode("")
	w.must(err)
	t.Cleanup(func() { w.must(w.node.Close()) })
	return w
}

// manage starts the agent. When the test ends, every pair is held to what all tests promise.
func (w *world) manage(settings string) {
	w.Helper()
	for _, p := range w.pairs {
		p.remember()
	}
	var err error
	w.agent, err = w.node.NewAgent("log_level = \"debug\"\npolicy = \"fixed\"\n" + settings)
	w.must(err)
	w.must(w.agent.Start())
	w.Cleanup(func() {
		if err := w.agent.Stop(syscall.SIGTERM); err != nil {
			w.Errorf("the agent ended with: %v", err)
		}
		w.showIfFailed("the agent", w.agent.Log())
	})
	for _, p := range w.pairs {
		p.await("listed", func(api.Function) bool { return true })
		w.Cleanup(func() {
			p.isUnharmed()
			p.isToldTruly("at the end")
		})
	}
}

func (w *world) status() api.Status {
	w.Helper()
	status, err := w.agent.Status(w.Context())
	w.must(err)
	return status
}

func (w *world) showIfFailed(whose, log string) {
	if w.Failed() && log != "" {
		lines := strings.SplitAfter(log, "\n")
		w.Logf("the log of %s ends:\n%s", whose, strings.Join(lines[max(0, len(lines)-12):], ""))
	}
}

func (w *world) must(err error) {
	w.Helper()
	if err != nil {
		w.Fatal(err)
	}
}

// eventually ends the test if what it waits for does not come.
func (w *world) eventually(what string, holds func() bool) {
	w.Helper()
	w.must(rig.Await(patience(), func() error {
		if !holds() {
			return fmt.Errorf("waited in vain until %s", what)
		}
		return nil
	}))
}

// size is bytes, printed for a reader.
type size int64

func (s size) String() string { return fmt.Sprintf("%.1f MiB", float64(s)/float64(mib)) }

func (w *world) atMost(what string, bytes, most int64) {
	w.Helper()
	w.judge(bytes <= most, "%s: %v, and the most is %v", what, size(bytes), size(most))
}

func (w *world) atLeast(what string, bytes, least int64) {
	w.Helper()
	w.judge(bytes >= least, "%s: %v, and the least is %v", what, size(bytes), size(least))
}

// judge logs a figure that passes too, so that its margin can be seen.
func (w *world) judge(passes bool, format string, args ...any) {
	w.Helper()
	if passes {
		w.Logf(format, args...)
	} else {
		w.Errorf("WRONG: "+format, args...)
	}
}
