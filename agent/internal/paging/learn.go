package paging

import (
	"context"
	"math/bits"
	"slices"

	"golang.org/x/sys/unix"
)

// Measure brings up to date what Usage cannot read from the cgroup. It moves no page.
func (p *Pager) Measure(ctx context.Context) { p.survey(ctx) }

// Glimpse notes the pages of the processes that are new since the last page-out. A server's child
// may be gone by the time of Learn. It tells whether there are any.
func (p *Pager) Glimpse(ctx context.Context) (seen bool) {
	pids := newer(p.group.Processes(), p.known)
	for _, process := range processesOf(pids[:min(len(pids), 2)]) {
		p.glimpsed = p.glimpsed.union(process.find(ctx, isPresent)).bounded()
	}
	return len(pids) > 0
}

// HasForked tells whether a process has forked since the last page-out, and its child still runs.
func (p *Pager) HasForked() bool { return p.hasForked(p.known, processesOf(p.known)...) }

// HasLearned tells whether there is a working set to fetch.
func (p *Pager) HasLearned() bool { return p.workingSet.observations > 0 }

// Learn takes what has come into use since the last page-out for what a wake needs. It moves no page.
// If the context ends, it can be tried again.
func (p *Pager) Learn(ctx context.Context) {
	if !p.paged {
		return
	}
	used, pieces := p.survey(ctx)
	used = used.union(p.glimpsed)
	if p.group.Memory().Shared > 0 {
		// Shared memory is learned as itself, and not again for each place where it is mapped.
		var segments unsorted
		devices := map[uint64]bool{}
		eachSegment(ctx, processesOf(p.known), func(v view) {
			stat := statOf(v.fd, "")
			devices[unix.Mkdev(stat.Dev_major, stat.Dev_minor)] = true
			segments.pageSet = append(segments.pageSet, v.used()...)
		})
		var places unsorted
		for _, piece := range pieces {
			if devices[piece.mapping.Dev] {
				places.add(piece.chunk)
			}
		}
		used = used.minus(places.sorted()).union(segments.sorted())
	}
	if ctx.Err() == nil {
		p.workingSet.observe(p.mapped, used)
		p.workingSet.fellShort = len(p.note(nil).readWhole) > 0
		p.note(func(f *figures) { f.workingSet = max(pageSize, p.workingSet.wanted().bytes()) })
		p.spare()
		p.paged, p.mapped, p.glimpsed = false, nil, nil
	}
}

// used leaves out the chunks that were read from swap and never touched. A fault tells: it also maps
// the pages around it that are in the file itself, and not those that are only in the swap cache.
func (v view) used() pageSet {
	const faultAround = 64 << 10
	pagemap := openTable(procPath(self.pid, "pagemap"))
	defer pagemap.close()
	return v.cached().transform(func(c chunk) uint64 {
		faults, window := 0, uintptr(0)
		for offset := range c.offsets() {
			if at := uintptr(c.firstPage()+offset) * uintptr(pageSize); (v.base()+at)/faultAround != window {
				faults, window = faults+1, (v.base()+at)/faultAround
				_ = unix.Madvise(v.memory[at:][:pageSize], unix.MADV_POPULATE_READ)
			}
		}
		entries := make([]uint64, chunkPages)
		pagemap.read(uint64(v.base())/uint64(pageSize)+c.firstPage(), entries)
		if mapped := chunkPages - len(slices.DeleteFunc(entries, isPresent)); mapped == faults && faults < bits.OnesCount64(c.pages) {
			return 0
		}
		return c.pages
	})
}
