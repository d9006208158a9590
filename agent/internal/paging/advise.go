package paging

import (
	"context"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// advise gives advice on pages of an object that begins at base, and skips those that are gone or
// that the kernel cannot move. It lets go of the process's lock before it reads a file.
func (p process) advise(ctx context.Context, base uintptr, pages pageSet, advice uintptr) {
	pidfd, err := unix.PidfdOpen(p.pid, 0)
	if err != nil {
		return
	}
	defer unix.Close(pidfd)
	for batch := range slices.Chunk(pages, batchChunks) {
		for runs := batch.spans(base); len(runs) > 0 && ctx.Err() == nil; {
			done, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(pidfd), uintptr(unsafe.Pointer(&runs[0])), uintptr(len(runs)), advice, 0, 0)
			// The call stops at a range that it cannot handle: go on after that one.
			for errno == 0 && len(runs) > 0 && done >= runs[0].length {
				done, runs = done-runs[0].length, runs[1:]
			}
			runs = runs[min(1, len(runs)):]
		}
	}
}

// touch maps pages by reading them. Unlike a read of /proc/PID/mem, it lets go of the process's lock
// while it waits for swap. It would copy a page that is shared since a fork.
func (p process) touch(ctx context.Context, pages pageSet) {
	for batch := range slices.Chunk(pages, batchChunks) {
		var bytes []unix.RemoteIovec
		for _, c := range batch {
			for offset := range c.offsets() {
				bytes = append(bytes, unix.RemoteIovec{Base: uintptr(c.firstPage()+offset) * uintptr(pageSize), Len: 1})
			}
		}
		sink := make([]byte, len(bytes))
		for len(bytes) > 0 && ctx.Err() == nil {
			read, _ := unix.ProcessVMReadv(p.pid, []unix.Iovec{{Base: &sink[0], Len: uint64(len(sink))}}, bytes, 0)
			bytes = bytes[min(max(read, 0)+1, len(bytes)):]
		}
	}
}
