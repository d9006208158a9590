package paging

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

const (
	// turnBytes is the most that is asked of the kernel in one turn.
	turnBytes = 8 << 20
	// inexact is about how far the kernel's counts are off.
	inexact = 256 << 10
	// stalledWrite is how long turns may free nothing while pages are being written.
	stalledWrite = 10 * time.Second
)

var turnChunks = turnBytes / chunkPages / int(pageSize)

// Shrink takes the function down to so many bytes, or as far as it can. It may be running or paused.
// With heapFirst it spares the files.
func (p *Pager) Shrink(ctx context.Context, bytes int64, heapFirst bool) {
	defer p.node.moved()
	stale := p.note(nil).foreign
	_, pieces := p.survey(ctx)
	usage, foreign := p.Usage(), p.note(nil).foreign
	if bytes > 0 {
		// A step is no longer for what the survey has just found.
		bytes += max(0, foreign-stale)
	}
	if ctx.Err() != nil || usage.Held() <= bytes {
		return
	}
	p.note(func(f *figures) { f.noteWhole(p.group.Memory()); f.readWhole = nil })
	release := p.lend(ctx, pieces)
	p.dirtied = nil
	// No reclaim of the function's finds foreign pages. Those that it needs again become its own.
	excess := usage.Held() - bytes
	ownShare := excess - int64(float64(excess)*float64(foreign)/float64(max(1, usage.Freeable)))
	for piece := range whileLive(ctx, pieces) {
		if pages := (pageSet{piece.chunk}); piece.foreign && !heapFirst && (excess > ownShare || bytes == 0) {
			before := piece.filter(pages, isPresent).bytes()
			piece.advise(ctx, 0, pages, unix.MADV_PAGEOUT)
			excess -= before - piece.filter(pages, isPresent).bytes()
		}
	}
	if err := p.reclaim(ctx, p.group.Resident()-excess, heapFirst); bytes == 0 {
		p.empty(ctx, pieces, usage.NoSwap == "", errors.Is(err, fs.ErrNotExist))
	}
	release()
	if mapped, _ := p.survey(ctx); ctx.Err() == nil {
		p.mapped = mapped.bounded()
	}
}

// empty takes by advice what reclaim has left. That frees mapped files even with no swap, and is all
// that an old kernel has.
func (p *Pager) empty(ctx context.Context, pieces []piece, swaps, oldKernel bool) {
	for piece := range whileLive(ctx, pieces) {
		if !piece.mapping.Perms.Shared || !piece.mapping.Perms.Write {
			piece.advise(ctx, 0, pageSet{piece.chunk}, unix.MADV_PAGEOUT)
		}
	}
	if !p.group.OnV1() && SwapLimited(p.group) {
		p.dropCopied(ctx)
	}
	unreached := p.note(nil).helpers
	if oldKernel {
		unreached = slices.Concat(unreached, p.known)
	}
	for process := range whileLive(ctx, processesOf(unreached)) {
		if heap := process.find(ctx, isOwnHeap); swaps && heap.bytes() > 4*inexact && heap.bytes() < p.node.Memory().swapRoom() {
			// Advice reaches only what is mapped, and frees only what needs no write.
			written := p.pageOut(ctx, process, heap)
			process.touch(ctx, written)
			p.pageOut(ctx, process, written)
		}
	}
}

// whileLive yields the items until the context ends.
func whileLive[T any](ctx context.Context, items []T) iter.Seq[T] {
	return func(yield func(T) bool) {
		for _, item := range items {
			if ctx.Err() != nil || !yield(item) {
				return
			}
		}
	}
}

// DropClean frees the heap but for what the function's own work dirties, which reclaim would write
// each time. The kernel shows a page to be dirty only by writing it, so each is written once.
func (p *Pager) DropClean(ctx context.Context) {
	for _, process := range processesOf(p.group.Processes()) {
		p.dirtied = p.dirtied.union(p.pageOut(ctx, process, process.find(ctx, isOwnHeap).minus(p.dirtied))).bounded()
	}
}

// DropUnused undoes the last read of the whole heap. The kernel ranks what that brought above the
// pages that were in use before, which reclaim would take first. With demote, what has been used of
// it since goes to the back as well. Under MGLRU a touch would not undo that, and it is not needed.
func (p *Pager) DropUnused(ctx context.Context, demote bool) {
	defer p.node.moved()
	read, pids, uses, memory := p.note(nil).readWhole, p.group.Processes(), swapUses{}, p.group.Memory()
	p.note(func(f *figures) { f.readWhole = nil })
	if memory.Swapped > memory.SwapBacked/8 {
		// The kernel has taken much of it again.
		return
	}
	processes := processesOf(pids)
	for _, process := range processes {
		if len(processes) > 1 {
			process.find(ctx, func(entry uint64) bool { return isSwapped(entry) && uses.count(entry) })
		}
	}
	for _, process := range processes {
		if demote && strings.Trim(cgroup.Read("/sys/kernel/mm/lru_gen", "enabled"), "0x") == "" {
			process.advise(ctx, 0, read[process], unix.MADV_COLD)
		}
		for batch := range slices.Chunk(read[process], turnChunks) {
			// Advice reaches only what is mapped.
			if unused := process.filter(batch, uses.isUnshared); ctx.Err() == nil && !p.hasForked(process, pids) {
				process.touch(ctx, unused)
				p.pageOut(ctx, process, unused)
			}
		}
	}
}

// dropCopied frees the pages that have their place in swap already. On cgroup v2 they count against
// a swap limit, which ends reclaim before it gets to them.
func (p *Pager) dropCopied(ctx context.Context) {
	flags := openTable("/proc/kpageflags")
	defer flags.close()
	for process := range whileLive(ctx, processesOf(p.known)) {
		p.pageOut(ctx, process, process.find(ctx, func(entry uint64) bool { return isOwnHeap(entry) && flags.at(entry&pageFrame)&swapCache != 0 }))
	}
}

func isOwnHeap(entry uint64) bool {
	return entry&(pagePresent|pageOfFile|pageExclusive) == pagePresent|pageExclusive
}

func isSwapped(entry uint64) bool { return entry&pageSwapped != 0 }

func isPresent(entry uint64) bool { return entry&pagePresent != 0 }

// reclaim has the kernel free the least recently used pages, until the group is charged for target.
func (p *Pager) reclaim(ctx context.Context, target int64, heapFirst bool) (err error) {
	for least, progress, idle := p.group.Resident(), time.Now(), 0; ctx.Err() == nil && err == nil && idle < 3; {
		memory, room := p.group.Memory(), p.swapRoom(p.node.Memory())
		excess := min(p.group.Resident()-target, memory.SwapBacked+memory.FileBacked)
		if room < memory.SwapBacked {
			// At its swap limit a cgroup cannot even free what it has written, so it stays clear of that,
			// and lets each turn's writes end before the next.
			excess = min(excess, room/4)
		}
		if excess < inexact {
			break
		}
		if unwritten := excess - memory.Writeback; memory.Writeback == 0 || room >= memory.SwapBacked && unwritten >= inexact {
			p.writing(ctx, func() { err = p.group.Reclaim(min(unwritten, turnBytes), heapFirst) })
		}
		if now := p.group.Resident(); now < least-inexact/2 {
			least, progress, idle = now, time.Now(), 0
		} else if memory.Writeback+p.group.Memory().Writeback == 0 || time.Since(progress) > stalledWrite {
			idle++
		} else {
			time.Sleep(10 * time.Millisecond)
		}
	}
	return err
}

// pageOut returns the pages that had to be written, once they are. Those stay in the swap cache.
func (p *Pager) pageOut(ctx context.Context, process process, pages pageSet) (written pageSet) {
	flags := openTable("/proc/kpageflags")
	defer flags.close()
	for batch := range slices.Chunk(pages, turnChunks) {
		var frames []uint64
		mapped := process.filter(batch, func(entry uint64) bool {
			if isPresent(entry) {
				frames = append(frames, entry&pageFrame)
			}
			return isPresent(entry)
		})
		p.writing(ctx, func() { process.advise(ctx, 0, mapped, unix.MADV_PAGEOUT) })
		began := time.Now()
		written = written.union(mapped.filter(func(uint64) bool {
			frame := frames[0]
			for frames = frames[1:]; flags.at(frame)&writeback != 0 && ctx.Err() == nil && time.Since(began) < stalledWrite; {
				time.Sleep(time.Millisecond)
			}
			return flags.at(frame)&swapCache != 0
		}))
	}
	return written
}

// writing takes a turn at writing to swap, and counts the writes.
func (p *Pager) writing(ctx context.Context, write func()) {
	select {
	case p.node.turn <- struct{}{}:
		defer func() { <-p.node.turn }()
	case <-ctx.Done():
		return
	}
	var dirs []string
	if !p.group.OnV1() && p.node.settings.OverrideSwapLimit {
		dirs = cgroup.Tree(string(p.group.Account))
		for _, above := range p.group.Ancestors() {
			dirs = append(dirs, string(above))
		}
	}
	err, written := cgroup.SwapLimit.Lift(dirs), -swapWritten()
	write()
	if err = errors.Join(err, cgroup.SwapLimit.Restore(dirs)); err != nil {
		p.node.log.Warn("cannot lift a cgroup's swap limit for a page-out", "cgroup", p.group.Dir, "error", err)
	}
	if written += swapWritten(); swapsToDisk() {
		p.note(func(f *figures) { f.written += written })
		p.node.mutex.Lock()
		defer p.node.mutex.Unlock()
		p.node.writes.spend(time.Now(), written)
	}
}
