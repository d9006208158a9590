package paging

import (
	"context"
	"slices"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// maxSpans is UIO_MAXIOV.
const maxSpans = 1024

// advise gives advice on pages, and skips those that are gone or that the kernel cannot move.
func advise(ctx context.Context, pages pageSet, advice uintptr) {
	for pid, own := range pages.byProcess() {
		pidfd, err := unix.PidfdOpen(pid, 0)
		if err != nil {
			continue
		}
		for batch := range own.batches() {
			for runs := batch.spans(); len(runs) > 0 && ctx.Err() == nil; {
				done, _, errno := unix.Syscall6(unix.SYS_PROCESS_MADVISE, uintptr(pidfd), uintptr(unsafe.Pointer(&runs[0])), uintptr(min(len(runs), maxSpans)), advice, 0, 0)
				// The call stops at a range that it cannot handle: go on after that one.
				for errno == 0 && len(runs) > 0 && done >= runs[0].length {
					done, runs = done-runs[0].length, runs[1:]
				}
				runs = runs[min(1, len(runs)):]
			}
		}
		unix.Close(pidfd)
	}
}

// touch reads a byte of each page, which maps it and marks it as used, as the process's own fault
// would. process_vm_readv would pin the page, and so copy one that is shared since a fork.
func touch(ctx context.Context, pages pageSet) {
	var sink [1]byte
	for pid, own := range pages.byProcess() {
		memory, err := unix.Open(procPath(pid, "mem"), unix.O_RDONLY|unix.O_CLOEXEC, 0)
		if err != nil {
			continue
		}
		for _, c := range own {
			if ctx.Err() != nil {
				break
			}
			for offset := range c.offsets() {
				_, _ = unix.Pread(memory, sink[:], int64(c.firstPage()+offset)*pageSize)
			}
		}
		unix.Close(memory)
	}
}

// Bits of an entry in /proc/kpageflags.
const (
	frameWriteback  = 1 << 8
	frameSwapCache  = 1 << 13
	frameSwapBacked = 1 << 14
)

// writes is what a page-out sent to a disk.
type writes struct {
	pages pageSet
	// bytes counts a page that several processes share once.
	bytes int64
	// last holds the last page of each batch.
	last []mappedPage
}

// unmap pages anonymous pages out. The kernel at once frees those that have a good copy, or that go
// to zram or zswap. The others stay in the swap cache while they are written, and after, which is
// how they are told apart. It skips pages shared since a fork: those count if they have no copy.
func unmap(ctx context.Context, pages pageSet) (written writes) {
	flags := openTable("/proc/kpageflags")
	defer flags.close()
	var shared []uint64
	for batch := range pages.batches() {
		if ctx.Err() != nil {
			break
		}
		mapped := lookUp(batch)
		advise(ctx, batch, unix.MADV_PAGEOUT)
		var last []mappedPage
		for _, page := range mapped {
			state, known := flags.ofFrame(page)
			switch exclusive := page.entry&pageExclusive != 0; {
			case !known || exclusive && state&frameSwapCache != 0:
				written.bytes += pageSize
				last = append(last[:0], page)
			case !exclusive && state&(frameSwapBacked|frameSwapCache) == frameSwapBacked:
				shared = append(shared, page.entry&pageFrame)
			default:
				continue
			}
			written.pages.add(page.key, page.page)
		}
		written.last = append(written.last, last...)
	}
	slices.Sort(shared)
	written.bytes += int64(len(slices.Compact(shared))) * pageSize
	return written
}

// stalledWrite is how long a batch may take to be written.
const stalledWrite = 10 * time.Second

// await returns once the pages are on the disk, and so can be freed.
func (w writes) await(ctx context.Context) {
	flags := openTable("/proc/kpageflags")
	defer flags.close()
	for _, page := range w.last {
		for waited, step := time.Duration(0), time.Millisecond; ; waited, step = waited+step, max(step, waited/8) {
			if state, _ := flags.ofFrame(page); state&frameWriteback == 0 {
				break
			}
			if waited > stalledWrite || !pause(ctx, step) {
				return
			}
		}
	}
}

// drop frees clean pages that are cached, whoever is charged for them, unless another process maps
// them too. Advice reaches only what is mapped.
func drop(ctx context.Context, pages pageSet) {
	// A touch of a page that has left the cache would read much around it.
	advise(ctx, pages, unix.MADV_WILLNEED)
	touch(ctx, pages)
	advise(ctx, pages, unix.MADV_PAGEOUT)
}

// shareOf returns the bytes of those pages that are mapped, each divided among all who map it.
func shareOf(pages pageSet) (bytes int64) {
	counts := openTable("/proc/kpagecount")
	defer counts.close()
	for batch := range pages.batches() {
		for _, page := range lookUp(batch) {
			users := uint64(1)
			if page.entry&pageExclusive == 0 {
				users, _ = counts.ofFrame(page)
			}
			bytes += pageSize / int64(max(users, 1))
		}
	}
	return bytes
}

// mappedByOthers returns those of the pages whose frames are also mapped outside the set.
func mappedByOthers(pages pageSet) (shared pageSet) {
	counts := openTable("/proc/kpagecount")
	defer counts.close()
	mapped, own := lookUp(pages.bounded()), map[uint64]uint64{}
	mapped = slices.DeleteFunc(mapped, func(page mappedPage) bool { return page.entry&pageExclusive != 0 })
	for _, page := range mapped {
		own[page.entry&pageFrame]++
	}
	for _, page := range mapped {
		if users, _ := counts.ofFrame(page); users > own[page.entry&pageFrame] {
			shared.add(page.key, page.page)
		}
	}
	return shared
}
