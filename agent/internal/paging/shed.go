package paging

import (
	"context"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

// paging runs work that writes to swap, when queue has room for one more, with limits raised if
// allowed. A function that is exiting is left alone.
func (p *Pager) paging(ctx context.Context, queue chan struct{}, work func()) {
	select {
	case queue <- struct{}{}:
		defer func() { <-queue }()
	case <-ctx.Done():
	}
	if ctx.Err() != nil || p.storm.exiting() {
		return
	}
	defer p.storm.hold()()
	if p.node.settings.OverrideSwapLimit {
		restore, err := p.node.limits.raise(p.group)
		p.warn("cannot raise a swap limit", err)
		defer func() { p.warn("cannot restore a swap limit", restore()) }()
	}
	work()
}

func (p *Pager) warn(message string, err error) {
	if err != nil {
		p.node.log.Warn(message, "cgroup", p.group.Dir, "error", err)
	}
}

// write unmaps anonymous pages, accounts for the writes, and waits for them.
func (p *Pager) write(ctx context.Context, pages pageSet) writes {
	if len(pages) == 0 {
		return writes{}
	}
	written := unmap(ctx, pages)
	written.await(ctx)
	if !swapsToDisk() {
		return writes{}
	}
	p.node.wrote(written.bytes)
	p.allowance.spend(time.Now(), written.bytes)
	return written
}

// shed frees all of the function's memory but keep, and what slow swap requires to stay.
func (p *Pager) shed(ctx context.Context, found layout, keep pageSet, asleep bool) (written writes) {
	p.noteWholeCache()
	heap, wanted := found.heap(), p.workingSet.wanted()
	keep = keep.union(p.reserve(heap, wanted))
	// The working set goes first and by itself, so that it lies together in swap.
	going := found.anonymous.minus(keep)
	written = p.write(ctx, going.intersect(wanted))
	rest := p.write(ctx, going.minus(wanted))
	written.pages, written.bytes = written.pages.union(rest.pages), written.bytes+rest.bytes

	if ctx.Err() == nil {
		p.free(ctx, found, keep, asleep)
	}
	p.timeSwap(ctx, going, heap, wanted)
	p.noteTaken(found)
	return written
}

// noteTaken records which of the pages that were found are no longer mapped.
func (p *Pager) noteTaken(found layout) {
	p.heap, p.copied = found.heap().bounded(), found.copied.bounded()
	p.files = p.files.union(found.file.minus(stillMapped(found.file))).of(p.group.Processes()).bounded()
	p.mapped = stillMapped(found.heap().union(found.file).union(p.fetched)).bounded()
	p.publish()
}

// free takes out of RAM what is cached or mapped and not to be kept.
func (p *Pager) free(ctx context.Context, found layout, keep pageSet, asleep bool) {
	lent := p.lent(found.file.minus(keep))
	drop(ctx, p.fetched.minus(keep))
	advise(ctx, p.files.minus(keep), unix.MADV_PAGEOUT)
	p.reclaim(ctx, keep.intersect(found.heap()), keep.intersect(found.file.union(p.fetched)), asleep)
	advise(context.WithoutCancel(ctx), lent.minus(stillMapped(lent)), unix.MADV_WILLNEED)
	if ctx.Err() == nil {
		p.fetched = stillMapped(p.fetched).bounded()
	}
}

// lent returns the code that others, such as functions of the same image, are likely to be using.
// Reclaim takes from them too what this function is charged for, so that is read back at once.
func (p *Pager) lent(files pageSet) pageSet {
	if p.knowsCode {
		files = files.intersect(p.workingSet.knownCode())
	}
	return mappedByOthers(files)
}

const (
	// reclaimSlack is what may be left over, since the kernel's counts are only so exact.
	reclaimSlack = 256 << 10
	maxRounds    = 24
)

// reclaim frees what advice cannot: the swap cache, the page cache, and pages shared since a fork.
// The kernel takes the least recently used first, so the pages to keep are used before each round.
func (p *Pager) reclaim(ctx context.Context, heap, files pageSet, asleep bool) {
	keep := heap.union(files)
	p.fetch(ctx, keep.minus(stillMapped(keep)), keep)
	// A page that is active already moves up the list only by leaving it first.
	advise(ctx, keep, unix.MADV_COLD)
	touch(ctx, keep)
	held := stillMapped(keep)
	excess := surplus(p.group.Memory(), held.intersect(heap).bytes(), held.intersect(files).minus(p.fetched).bytes(), asleep)
	target, slack := p.group.Resident()-excess, reclaimSlack+keep.bytes()/16
	mapped := held
	for round, idle := 0, 0; excess > slack && round < maxRounds && idle < 2 && ctx.Err() == nil; round++ {
		touch(ctx, mapped)
		p.group.Reclaim(ctx, min(excess, max(excess/3, excess-4*keep.bytes())))
		mapped = stillMapped(held)
		left := p.group.Resident() + held.bytes() - mapped.bytes() - target
		if slow := left > excess-excess/16; slow && p.group.Memory().Writeback > 0 {
			// Reclaim has begun to write pages, and can free them only afterwards.
			pause(ctx, 50*time.Millisecond)
		} else if slow {
			idle++
		}
		excess = left
	}
	p.files = p.files.union(held.minus(mapped).intersect(files))
	p.fetch(context.WithoutCancel(ctx), held.minus(mapped), keep)
}

// surplus returns what a group holds beyond so many bytes of heap and of files. An awake function
// also keeps its shared memory, and the files that it reads again and again.
func surplus(memory cgroup.Memory, heap, files int64, asleep bool) int64 {
	if asleep {
		return max(0, memory.SwapBacked-heap) + max(0, memory.FileBacked-min(files, memory.MappedFile))
	}
	unmappedFiles := memory.Cache - memory.Shared - memory.MappedFile
	return max(0, memory.SwapBacked-memory.Shared-memory.Anonymous) + max(0, min(unmappedFiles, memory.InactiveFile))
}

// fetch reads pages in bulk, and maps those of them that are also in mapped. It returns all that it mapped.
func (p *Pager) fetch(ctx context.Context, pages, mapped pageSet) pageSet {
	// The kernel charges a file's pages to whoever reads them, so no reclaim of the function's finds these.
	p.fetched = p.fetched.union(pages.intersect(p.files)).bounded()
	mapped = pages.intersect(mapped.union(p.copied))
	ahead := pages.minus(p.copied)
	if !swapsToDisk() {
		// zram keeps its copy of a page that is read ahead, and frees that of one that is touched.
		ahead = ahead.minus(mapped.minus(p.files))
	}
	advise(ctx, ahead, unix.MADV_WILLNEED)
	touch(ctx, mapped)
	return mapped
}
