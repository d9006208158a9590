package paging

import (
	"context"
	"errors"
	"io/fs"
	"iter"
	"maps"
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

func (p *Pager) turnChunks() int {
	inTime := turnTime / p.node.disk.state(time.Now()).of(traffic{1, chunkPages})
	return int(min(max(int64(inTime), batchChunks), turnBytes/chunkPages/pageSize))
}

// Shrink takes the function down to so many bytes, or as far as it can. It may be running or paused.
// With heapFirst it spares the files. A shrink to nothing leaves what WakeWithin needs.
func (p *Pager) Shrink(ctx context.Context, bytes int64, heapFirst bool) {
	defer p.node.moved()
	stale := p.note(nil).foreign
	before, pieces := p.survey(ctx)
	usage, foreign := p.Usage(), p.note(nil).foreign
	if bytes > 0 {
		// A step is no longer for what the survey has just found.
		bytes += max(0, foreign-stale)
	}
	if ctx.Err() != nil || usage.Held() <= bytes {
		return
	}
	p.note(func(f *figures) { f.noteWhole(p.group.Memory()); f.readWhole = nil })
	p.dirtied, p.stepped = nil, nil
	spared, excess := pageSet(nil), usage.Held()-bytes
	if bytes == 0 {
		spared = p.spare()
	}
	kept := takeOut(pieces, spared)
	release := p.lend(ctx, slices.Concat(pieces, kept))
	if bytes == 0 {
		if swapsToDisk() && p.swapRoom(p.node.Memory()) > 2*usage.Cgroup.SwapBacked {
			p.writeInOrder(ctx, spared)
		}
		now := p.Usage()
		if excess = now.Held(); len(spared) > 0 {
			excess = now.Freeable + now.Cgroup.Locked - usage.Cgroup.Locked - spared.bytes() - 4*inexact
		}
	}
	// No reclaim of the function's finds foreign pages. Those that it needs again become its own.
	ownShare := excess - int64(float64(excess)*float64(foreign)/float64(max(1, usage.Freeable)))
	for piece := range whileLive(ctx, pieces) {
		if pages := (pageSet{piece.chunk}); piece.foreign && !heapFirst && (excess > ownShare || bytes == 0) {
			present := piece.filter(pages, isPresent).bytes()
			piece.advise(ctx, 0, pages, unix.MADV_PAGEOUT)
			excess -= present - piece.filter(pages, isPresent).bytes()
		}
	}
	// Asked for little, reclaim may still write the whole heap, as it does under MGLRU. An old kernel has none.
	reclaimed := p.node.Memory().swapRoom() >= usage.Cgroup.SwapBacked && !errors.Is(p.reclaim(ctx, p.group.Resident()-excess, heapFirst), fs.ErrNotExist)
	if bytes == 0 {
		p.empty(ctx, pieces, usage.NoSwap == "", reclaimed)
	}
	if release(); len(spared) > 0 {
		p.fetch(ctx, bulkRead{wanted: spared, certain: spared, exactly: true})
	}
	if mapped, _ := p.survey(ctx); ctx.Err() == nil {
		if p.paged, p.mapped = true, mapped.union(spared).bounded(); bytes > 0 {
			p.stepped = before.minus(mapped).bounded()
		}
	}
}

// takeOut removes what is spared from the pieces. That is held through the page-out, as if it were lent.
func takeOut(pieces []piece, spared pageSet) (kept []piece) {
	for at, piece := range pieces {
		if piece.pages &= spared.pagesAt(piece.key); piece.pages != 0 {
			piece.lent = true
			kept, pieces[at].pages = append(kept, piece), pieces[at].pages&^piece.pages
		}
	}
	return kept
}

// writeInOrder sends the heap to swap by its addresses, so that it can be read in few requests. The LRU's
// order would scatter it, and would not know what is spared.
func (p *Pager) writeInOrder(ctx context.Context, spared pageSet) {
	for process := range whileLive(ctx, processesOf(p.known)) {
		for batch := range slices.Chunk(process.find(ctx, isOwnHeap).minus(spared), p.turnChunks()) {
			p.writing(ctx, func() { process.advise(ctx, 0, batch, unix.MADV_PAGEOUT) })
		}
	}
}

// empty takes by advice what reclaim has left. That frees mapped files even with no swap, and writes
// no more than it is told to.
func (p *Pager) empty(ctx context.Context, pieces []piece, swaps, reclaimed bool) {
	for piece := range whileLive(ctx, pieces) {
		if !piece.mapping.Perms.Shared || !piece.mapping.Perms.Write {
			piece.advise(ctx, 0, pageSet{piece.chunk}, unix.MADV_PAGEOUT)
		}
	}
	if !p.group.OnV1() && SwapLimited(p.group) {
		p.dropCopied(ctx)
	}
	unreached := p.note(nil).helpers
	if !reclaimed {
		unreached = slices.Concat(unreached, p.known)
	}
	for process := range whileLive(ctx, processesOf(unreached)) {
		if heap := process.find(ctx, isOwnHeap); swaps && heap.bytes() > 4*inexact {
			// Advice reaches only what is mapped, and frees only what needs no write.
			written := p.pageOut(ctx, process, heap[:min(int64(len(heap)), p.node.Memory().swapRoom()/pageSize/chunkPages)])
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
// pages that were in use before, which reclaim would take first. In a sleeper, what has been used of
// it since goes to the back as well. Under MGLRU a touch would not undo that, and it is not needed.
func (p *Pager) DropUnused(ctx context.Context, asleep bool) {
	defer p.node.moved()
	read, memory := p.note(nil).readWhole, p.group.Memory()
	p.note(func(f *figures) { f.readWhole = nil })
	if memory.Swapped > memory.SwapBacked/8 {
		// The kernel has taken much of it again.
		return
	}
	p.touchUnshared(ctx, read, func(process process, unused pageSet, touch func(pageSet)) {
		if asleep && strings.Trim(cgroup.Read("/sys/kernel/mm/lru_gen", "enabled"), "0x") == "" {
			process.advise(ctx, 0, read[process], unix.MADV_COLD)
		}
		if !asleep {
			// Where calls have needed some pages of a region, the next will need others.
			unused = unused.minus(chunksWith(scatteredPages, read[process].minus(unused)))
		}
		for batch := range slices.Chunk(unused, p.turnChunks()) {
			// Advice reaches only what is mapped.
			touch(batch)
			p.pageOut(ctx, process, batch)
		}
	})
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
			p.writing(ctx, func() { err = p.group.Reclaim(min(unwritten, int64(p.turnChunks())*chunkPages*pageSize), heapFirst) })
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
func (p *Pager) pageOut(ctx context.Context, process process, pages pageSet) pageSet {
	var written unsorted
	flags := openTable("/proc/kpageflags")
	defer flags.close()
	for batch := range slices.Chunk(pages, p.turnChunks()) {
		before := maps.Collect(process.entries(batch))
		p.writing(ctx, func() { process.advise(ctx, 0, batch, unix.MADV_PAGEOUT) })
		began := time.Now()
		for page, entry := range before {
			for isPresent(entry) && flags.at(entry&pageFrame)&writeback != 0 && ctx.Err() == nil && time.Since(began) < stalledWrite {
				time.Sleep(time.Millisecond)
			}
			if isPresent(entry) && flags.at(entry&pageFrame)&swapCache != 0 {
				written.pageSet = append(written.pageSet, page)
			}
		}
	}
	return written.sorted()
}

// writing takes a turn at writing to swap, and counts the writes.
func (p *Pager) writing(ctx context.Context, write func()) {
	p.node.disk.giveWay(ctx, p.Awaited)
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
	err, written, began := cgroup.SwapLimit.Lift(dirs), -swapWritten(), time.Now()
	write()
	if err = errors.Join(err, cgroup.SwapLimit.Restore(dirs)); err != nil {
		p.node.log.Warn("cannot lift a cgroup's swap limit for a page-out", "cgroup", p.group.Dir, "error", err)
	}
	if written += swapWritten(); swapsToDisk() {
		p.node.disk.ask(began, traffic{pages: float64(written / pageSize)}, p.Awaited())
		p.note(func(f *figures) { f.written += written })
		p.node.mutex.Lock()
		defer p.node.mutex.Unlock()
		p.node.writes.spend(time.Now(), written)
	}
}
