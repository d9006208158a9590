package paging

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"
)

// Measure brings up to date what Usage cannot read from the cgroup. It moves no page.
func (p *Pager) Measure(ctx context.Context) { p.survey(ctx) }

// Glimpse notes the pages of the processes that are new since the last page-out. A server's child
// may be gone by the time of Learn.
func (p *Pager) Glimpse(ctx context.Context) {
	newer := slices.DeleteFunc(p.group.Processes(), func(pid int) bool { return slices.Contains(p.known, pid) })
	for _, process := range processesOf(newer[:min(len(newer), 2)]) {
		p.glimpsed = p.glimpsed.union(process.find(ctx, isPresent)).bounded()
	}
}

// Learn takes what has come into use since the last page-out for what a wake needs. It moves no page.
func (p *Pager) Learn(ctx context.Context) {
	if p.mapped == nil {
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
		p.note(func(f *figures) { f.workingSet = p.workingSet.wanted().bytes() })
	}
	p.mapped, p.glimpsed = nil, nil
}

// used leaves out the chunks that were read from swap and never touched. Linux tells that from 6.5.
func (v view) used() pageSet {
	return v.cached().transform(func(c chunk) uint64 {
		var state unix.Cachestat_t
		place := unix.CachestatRange{Off: c.firstPage() * uint64(pageSize), Len: chunkPages * uint64(pageSize)}
		if unix.Cachestat(uint(v.fd), &place, &state, 0) == nil && state.Cache == 0 {
			return 0
		}
		return c.pages
	})
}
