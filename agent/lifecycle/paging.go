package lifecycle

import (
	"context"
	"errors"
	"os"
	"path/filepath"
	"runtime"
	"strconv"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// pagingBatch is how much is paged between two looks at whether to go on.
	pagingBatch = 1 << 20
	// maxRuns bounds what is remembered of one process's pages.
	maxRuns = 4096
)

// pager moves one task's memory out and in. Paging is advice: what fails is left where it is.
type pager struct {
	cgroup *cgroup
	// files holds, for each process, the pages of files that it has used. Unlike a swapped
	// page, a dropped one leaves no trace in the page table.
	files map[int][]span
}

// pageOut takes the heap first, which is most of the work and can be cut short by a wake.
func (p *pager) pageOut(ctx context.Context) {
	files := map[int][]span{}
	for _, pid := range p.cgroup.processes() {
		found := pagesOf(pid)
		used := union(p.files[pid], found.file)
		files[pid] = used[:min(len(used), maxRuns)]
		advise(ctx, pid, found.anonymous, unix.MADV_PAGEOUT)
	}
	p.files = files
	p.reclaim(ctx)
}

// reclaim frees the rest of what is charged to the cgroup. Page cache that is charged elsewhere
// stays: it may be other functions' too, and the kernel drops it when it needs the room.
func (p *pager) reclaim(ctx context.Context) {
	if p.cgroup.memoryV1 != "" {
		writeUntilDone(ctx, filepath.Join(p.cgroup.memoryV1, "memory.force_empty"), "1")
		return
	}
	writeUntilDone(ctx, filepath.Join(p.cgroup.dir, "memory.reclaim"), strconv.FormatInt(p.cgroup.resident(), 10))
}

// readAhead asks for the code that the function uses in one go, and not a fault at a time.
func (p *pager) readAhead(ctx context.Context) {
	for pid, used := range p.files {
		advise(ctx, pid, used, unix.MADV_WILLNEED)
	}
}

// pageIn brings back and maps all that pageOut took, so that a request meets no fault.
func (p *pager) pageIn(ctx context.Context) {
	for _, pid := range p.cgroup.processes() {
		touch(ctx, pid, pagesOf(pid).swapped)
		touch(ctx, pid, p.files[pid])
	}
}

func advise(ctx context.Context, pid int, runs []span, advice uintptr) {
	pidfd, err := unix.PidfdOpen(pid, 0)
	if err != nil {
		return
	}
	defer unix.Close(pidfd)
	for _, batch := range batches(runs, pagingBatch) {
		for len(batch) > 0 && ctx.Err() == nil {
			done, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(pidfd), uintptr(unsafe.Pointer(&batch[0])), uintptr(len(batch)), advice, 0, 0)
			// The call stops at a range that it cannot handle: go on after that one.
			for errno == 0 && len(batch) > 0 && done >= batch[0].length {
				done, batch = done-batch[0].length, batch[1:]
			}
			batch = batch[min(1, len(batch)):]
		}
	}
}

// touch reads a byte of each page, which makes the kernel map it as the process's own fault would.
func touch(ctx context.Context, pid int, runs []span) {
	sink := make([]byte, pagingBatch/pageSize)
	local := []unix.Iovec{{Base: &sink[0]}}
	local[0].SetLen(len(sink))
	var pages []unix.RemoteIovec
	for _, batch := range batches(runs, pagingBatch) {
		for _, run := range batch {
			for address := run.start; address < run.end(); address += pageSize {
				pages = append(pages, unix.RemoteIovec{Base: address, Len: 1})
			}
		}
		for rest := pages; len(rest) > 0 && ctx.Err() == nil; {
			read, _ := unix.ProcessVMReadv(pid, local, rest, 0)
			rest = rest[min(max(read, 0)+1, len(rest)):]
		}
		pages = pages[:0]
	}
}

// writeUntilDone writes to a control file that reclaims. Against a function that is awake again
// such a write could go on for ever, and only a signal ends it.
func writeUntilDone(ctx context.Context, path, value string) {
	fd, err := unix.Open(path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return
	}
	defer unix.Close(fd)
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	ctx, cancel := context.WithTimeout(ctx, reclaimTimeout)
	defer cancel()
	thread, done := unix.Gettid(), make(chan struct{})
	defer close(done)
	stop := context.AfterFunc(ctx, func() {
		for {
			// The Go runtime takes a stray SIGURG in its stride.
			_ = unix.Tgkill(os.Getpid(), thread, unix.SIGURG)
			select {
			case <-done:
				return
			case <-time.After(time.Millisecond):
			}
		}
	})
	defer stop()
	// A signal meant for something else interrupts the write too.
	for ctx.Err() == nil {
		if _, err := unix.Write(fd, []byte(value)); !errors.Is(err, unix.EINTR) {
			return
		}
	}
}

const reclaimTimeout = 5 * time.Second
