package paging

import (
	"context"
	"runtime"
	"slices"
	"time"

	"golang.org/x/sys/unix"
)

// Scope is what a Fetch brings back.
type Scope int

// The scopes.
const (
	// WorkingSet is what calls have needed.
	WorkingSet Scope = iota
	// AheadOfCall is WorkingSet or, with nothing learned yet, Heap.
	AheadOfCall
	// Missed is Heap, if that would end a caller's faults.
	Missed
	// Heap is all that is in swap. Only the working set is mapped, so that the rest does not pass for needed.
	Heap
	// MappedHeap maps it too.
	MappedHeap
)

// Fetch reads pages in bulk. Each read must fit the node's room and the limits of the cgroups, and
// it reports whether all did. Unless it is for a caller, it takes only the disk's spare time.
func (p *Pager) Fetch(ctx context.Context, scope Scope, forCaller bool) (fitted bool) {
	defer p.node.moved()
	p.stepped = nil
	// Its faults may be on files. And part of a heap is a poor guess, for which to leave the node no room at all.
	if scope == Missed {
		if swapped := p.group.Memory().Swapped; swapped < 4*inexact || swapped > p.node.room.Load() {
			return false
		}
	}
	guess := scope == AheadOfCall && !p.HasLearned()
	if scope == Missed || guess {
		scope = Heap
	}
	return p.fetch(ctx, bulkRead{scope: scope, wanted: p.workingSet.likely(), certain: p.workingSet.certain(), forCaller: forCaller, guess: guess})
}

// FetchLastStep reads for a caller what the last step took, and tells whether there was any.
func (p *Pager) FetchLastStep(ctx context.Context) (found bool) {
	defer p.node.moved()
	stepped := p.stepped
	if p.stepped = nil; len(stepped) > 0 {
		p.fetch(ctx, bulkRead{wanted: stepped, forCaller: true})
	}
	return len(stepped) > 0
}

// bulkRead brings what is wanted, or all of the heap, and maps what is certain.
type bulkRead struct {
	scope           Scope
	wanted, certain pageSet
	// exactly reads no page between those that are wanted, however slow the disk.
	// A guess ends when a caller comes, whose own faults would queue behind it.
	forCaller, exactly, guess bool
}

func (p *Pager) fetch(ctx context.Context, asked bulkRead) (fitted bool) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	everything, bytes, processes := asked.scope >= Heap, asked.wanted.bytes(), processesOf(p.group.Processes())
	if everything {
		bytes = p.group.Memory().Swapped
	}
	reader := p.newReader(bytes, asked.forCaller)
	defer reader.close()
	reader.guess = asked.guess
	if bytes > 0 && min(reader.left, p.node.room.Load()) < min(bytes, batchChunks*chunkPages*pageSize) {
		// At a limit even a look at its pages is slow, and takes a processor from those who make room.
		return false
	}
	bridged := p.node.disk.state(reader.began).bridged()
	if asked.exactly {
		bridged = 0
	}
	before, whole, toMap := p.note(nil).readWhole, map[process]pageSet{}, map[process]pageSet{}
	for _, process := range processes {
		pages := asked.wanted.of(process.family)
		if toMap[process] = asked.certain.of(process.family); everything {
			pages = process.find(ctx, isSwapped)
			if whole[process] = pages.union(before[process]).bounded(); asked.scope == MappedHeap {
				toMap[process] = pages
			}
		}
		pages, toMap[process] = pages.minus(p.copied), toMap[process].union(pages.intersect(p.copied))
		if !reader.onDisk {
			// zram keeps its copy of a page that is read ahead, and a fault is as quick.
			pages = process.filter(pages, func(entry uint64) bool { return !isSwapped(entry) })
		}
		pages, requests := process.extents(pages, bridged)
		var lasts pageSet
		reader.read(ctx, process.pid, pages, float64(requests), func(batch pageSet) {
			process.advise(ctx, 0, batch, unix.MADV_WILLNEED)
			last := batch[len(batch)-1]
			lasts.add(chunk{last.key, last.pages & -last.pages})
		})
		// Advice does not wait for the disk, and a touch does.
		toMap[process] = toMap[process].union(lasts)
	}
	if reader.onDisk && len(processes) > 0 && (everything || p.note(nil).wholeShared > 0) {
		eachSegment(ctx, processes, func(v view) {
			pages := asked.wanted.of(v.object)
			if everything {
				pages = v.whole()
			}
			reader.read(ctx, processes[0].pid, pages, pages.traffic().requests, func(batch pageSet) { self.advise(ctx, v.base(), batch, unix.MADV_WILLNEED) })
		})
	}
	p.touchUnshared(ctx, toMap, func(process process, pages pageSet, touch func(pageSet)) {
		copied, advised := pages.intersect(p.copied), pages.minus(p.copied)
		reader.read(ctx, process.pid, copied, copied.traffic().requests, func(batch pageSet) { reader.atOnce(batch, touch) })
		if reader.read(ctx, process.pid, advised, advised.traffic().requests, touch); p.paged {
			p.mapped = p.mapped.union(pages).bounded()
		}
	})
	if everything {
		p.note(func(f *figures) { f.readWhole = whole })
	}
	p.node.log.Debug("read in bulk", "cgroup", p.group.Dir, "bytes", int64(reader.done.pages)*pageSize, "requests", int(reader.done.requests),
		"took", time.Since(reader.began), "expected", reader.asked, "whole", everything, "fitted", reader.fitted)
	reader.measure()
	return reader.fitted
}

// touchUnshared maps those of the pages that are in swap, in such batches as through passes on. It
// leaves out what forks share, which a touch would copy.
func (p *Pager) touchUnshared(ctx context.Context, pages map[process]pageSet, through func(process, pageSet, func(batch pageSet))) {
	var all pageSet
	for _, some := range pages {
		all = all.union(some)
	}
	pids, uses := p.group.Processes(), map[uint64]uint8{}
	processes := processesOf(pids)
	for _, process := range processes {
		if len(processes) > 1 {
			for _, entry := range process.entries(all.of(process.family)) {
				uses[entry] = min(2, uses[entry]+1)
			}
		}
	}
	for _, process := range processes {
		through(process, process.filter(pages[process], func(entry uint64) bool { return isSwapped(entry) && uses[entry] <= 1 }), func(batch pageSet) {
			if !p.hasForked(pids, process) {
				process.touch(ctx, batch)
			}
		})
	}
}

// hasForked tells whether one of the parents' families has joined the pids.
func (p *Pager) hasForked(pids []int, parents ...process) bool {
	return slices.ContainsFunc(processesOf(newer(p.group.Processes(), pids)), func(child process) bool { return slices.ContainsFunc(parents, child.isKin) })
}
