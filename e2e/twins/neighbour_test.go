//go:build twins

package twins

import (
	"os"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// cached asks the kernel how much of a file is in RAM, and touches none of it.
func (w *world) cached(path string, bytes int64) (sum int64) {
	w.Helper()
	file, err := os.Open(path)
	w.must(err)
	defer file.Close()
	mapped, err := unix.Mmap(int(file.Fd()), 0, int(bytes), unix.PROT_READ, unix.MAP_SHARED)
	w.must(err)
	defer func() { w.must(unix.Munmap(mapped)) }()
	pages := make([]byte, len(mapped)/os.Getpagesize())
	if _, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(bytes), uintptr(unsafe.Pointer(&pages[0]))); errno != 0 {
		w.Fatal("mincore:", errno)
	}
	for _, page := range pages {
		sum += int64(page&1) * int64(os.Getpagesize())
	}
	return sum
}

// It runs alone, since another test's agent would drop the code that all share.
func TestASleepLeavesANeighboursFile(t *testing.T) {
	const bytes = 32 * mib
	const mapped, open = "mapped:/data", "open:/data"
	for name, uses := range map[string]struct {
		sleeper, namespace string
		neighbour          rig.Spec
	}{
		"a pinned one maps it too":     {mapped, "fn", pinned(software.Holder(mapped))},
		"only a pinned one maps it":    {open, "fn", pinned(software.Holder(mapped))},
		"a pinned one has it open":     {mapped, "fn", pinned(software.Holder(open))},
		"an unmanaged one maps it too": {mapped, "plain", software.Holder(mapped)},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t)
			files := map[string]string{}
			sleeper := w.deployEach("sleeper", func(twin string) rig.Spec {
				files[twin] = w.dataFile(twin, bytes)
				return withData(software.Holder("heap:32", uses.sleeper), files[twin])
			})
			sleeper.call(post("/read"))
			w.atLeast("charged to the sleeper, which read the file first", sleeper.managed.Counts().Cache, bytes*9/10)
			other := w.deployOne("neighbour", uses.namespace, withData(uses.neighbour, files["sleeper"]))
			w.awaitListener(other)
			answer := w.ask(other, post("/read"))
			w.manage(byHand)
			settle()

			mappedBefore := w.mappedFiles(other)
			sleeper.sleeps()
			// Pages that were taken and read back at once would be in RAM, and no longer mapped.
			w.atLeast("mapped by the neighbour", w.mappedFiles(other), mappedBefore-mib)
			w.atLeast("the file in RAM", w.cached(files["sleeper"], bytes), w.cached(files["sleeper-twin"], bytes))
			before := other.Counts()
			w.judge(w.ask(other, post("/read")) == answer, "the neighbour's answer must stay the same")
			w.atMost("read again by the neighbour", other.Counts().Cache-before.Cache, mib)
			w.atMost("the neighbour in swap", before.Swap, 0)
			sleeper.call(post("/read"))
		})
	}
}
