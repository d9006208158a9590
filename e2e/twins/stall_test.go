//go:build twins

package twins

import (
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// serveByFUSE shows the node's data files through bindfs, and returns where and its process.
func (w *world) serveByFUSE() (string, *os.Process) {
	w.Helper()
	source, target := filepath.Join(w.node.Dir, "data"), filepath.Join(w.node.Dir, "fuse")
	w.must(errors.Join(os.MkdirAll(source, 0o755), os.Mkdir(target, 0o755)))
	server := exec.Command("bindfs", "-f", "-r", source, target)
	server.Stderr = os.Stderr
	w.must(server.Start())
	w.Cleanup(func() {
		w.must(errors.Join(unix.Unmount(target, unix.MNT_DETACH), server.Process.Kill()))
		_ = server.Wait()
	})
	w.eventually("bindfs has mounted", func() bool {
		var mounted unix.Statfs_t
		return unix.Statfs(target, &mounted) == nil && mounted.Type == unix.FUSE_SUPER_MAGIC
	})
	return target, server.Process
}

func TestAStalledFileServerBlocksOnlyThoseWhoAskIt(t *testing.T) {
	t.Parallel()
	const file = 16 * mib
	w := newWorld(t)
	dir, server := w.serveByFUSE()
	p := w.deployEach("remote", func(twin string) rig.Spec {
		return withData(software.Holder("heap:16", "mapped:/data"), filepath.Join(dir, filepath.Base(w.dataFile(twin, file))))
	})
	neighbour := w.deploy("neighbour", software.Holder("heap:32"))
	w.manage(byHand)
	p.teach(post("/read"))
	p.sleeps()
	w.atMost("its files in RAM, which must be out for a stall to matter", p.managed.Counts().Cache, file/2)

	w.must(server.Signal(syscall.SIGSTOP))
	defer func() { _ = server.Signal(syscall.SIGCONT) }()
	preloaded := make(chan error, 1)
	go func() { preloaded <- p.tryPreload() }()
	settle()
	// To map a page it needs its mmap_lock, and nothing of the file.
	p.call(post("/map"))
	neighbour.call(post("/read"))
	neighbour.sleeps()
	w.must(neighbour.tryPreload())
	p.call(post("/map"))

	w.must(server.Signal(syscall.SIGCONT))
	w.must(<-preloaded)
	p.call(post("/read"))
}
