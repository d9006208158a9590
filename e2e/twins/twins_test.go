//go:build twins

// Package twins runs unmodified software twice side by side, one twin managed and one not. The
// managed one loses nothing, is never killed or restarted where its twin is not, and the agent tells
// the truth about it. Verdicts rest on the kernel's counts, so that they hold under emulation too.
//
// A test that reads a count of the whole machine, or changes the machine, does not call t.Parallel.
package twins

import (
	"flag"
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

var (
	slowness   = flag.Int("slowness", 1, "how many times longer to wait, as under emulation")
	disposable = flag.Bool("disposable", false, "the machine is the tests' own, so they may change its settings")
)

const mib int64 = 1 << 20

func scaled(period time.Duration) time.Duration { return period * time.Duration(*slowness) }

// patience is how long a test waits for what must come. It is no measure of speed.
func patience() time.Duration { return scaled(time.Minute) }

// settle gives the agent its time to act on what has just happened, such as to learn from a wake.
func settle() { time.Sleep(scaled(1500 * time.Millisecond)) }

func TestMain(m *testing.M) {
	flag.Parse()
	if err := software.FetchNodeModules(); err != nil {
		fmt.Println("FAIL:", err)
		os.Exit(1)
	}
	rig.TestMain(m, rig.Needs{Containers: true}, "the twin tests")
}
