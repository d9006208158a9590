//go:build twins

package twins

import (
	"strings"
	"testing"

	"github.com/spes/spes/e2e/internal/software"
)

func TestASleeperKeepsWhatNoDiskCouldReadWithinItsWake(t *testing.T) {
	t.Parallel()
	// As in a preload, an eighth of what the call reads may have gone unlearned.
	const needed, unneeded = 32 * mib * 7 / 8, 32 * mib
	p := newWorld(t).deploy("holder", software.Holder("heap:64"))
	p.manage(strings.Replace(byHand, "10m", "1us", 1))
	p.teach(post("/read?part=2"))
	p.evict()
	asleep := p.managed.Counts()
	p.atLeast("its heap asleep", asleep.Heap, needed)
	p.atLeast("what is out", asleep.Out, unneeded*3/4)
	p.atLeast("what it is said to keep", p.reported().SparedBytes, needed)
	p.isToldTruly("asleep")
	p.call(post("/read"))
}
