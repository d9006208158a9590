package paging

import (
	"context"
	"runtime"
	"slices"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Scope is what a Fetch brings back.
type Scope int

// The scopes.
const (
	// ForCall is the working set, beside a call that has come.
	ForCall Scope = iota
	// AheadOfCall is the same or, with nothing learned yet, Heap.
	AheadOfCall
	// Heap is all that is in swap. Only the working set is mapped, so that the rest does not pass for needed.
	Heap
	// MappedHeap maps it too.
	MappedHeap
)

// Fetch reads pages in bulk. Each read must fit the node's room and the limits of the cgroups, and
// it reports whether all did.
func (p *Pager) Fetch(ctx context.Context, scope Scope) (fitted bool) {
	defer p.node.moved()
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	everything := scope >= Heap || scope == AheadOfCall && p.workingSet.observations == 0
	wanted, certain, disk := p.workingSet.wanted(), p.workingSet.certain(), swapsToDisk()
	pids := p.group.Processes()
	processes, fitted := processesOf(pids), true
	read := func(pid int, pages pageSet, do func(batch pageSet)) {
		fitted = fitted && p.withinRoom(ctx, cgroup.AccountOf(pid), pages, do)
	}

	uses, private := swapUses{}, make([]pageSet, len(processes))
	before, whole := p.note(nil).readWhole, map[process]pageSet{}
	for at, process := range processes {
		pages := wanted.of(process.family)
		if private[at] = certain.of(process.family); everything {
			var copied pageSet
			pages, copied = process.inSwap(ctx)
			whole[process] = pages.union(before[process]).bounded()
			if pages, private[at] = pages.minus(copied), private[at].union(copied); scope == MappedHeap {
				private[at] = pages.union(copied)
			}
		}
		if len(processes) > 1 {
			process.filter(private[at], uses.count)
		}
		if !disk {
			// zram keeps its copy of a page that is read ahead, and a fault is as quick.
			pages = process.filter(pages, func(entry uint64) bool { return entry&pageSwapped == 0 })
		}
		read(process.pid, process.filter(pages, func(entry uint64) bool { return !isPresent(entry) }), func(batch pageSet) {
			process.advise(ctx, 0, batch, unix.MADV_WILLNEED)
		})
	}
	if disk && len(processes) > 0 && (everything || p.note(nil).wholeShared > 0) {
		eachSegment(ctx, processes, func(v view) {
			pages := wanted.of(v.object)
			if everything {
				pages = v.whole()
			}
			read(processes[0].pid, pages, func(batch pageSet) { self.advise(ctx, v.base(), batch, unix.MADV_WILLNEED) })
		})
	}
	for at, process := range processes {
		pages := process.filter(private[at], uses.isUnshared)
		read(process.pid, pages, func(batch pageSet) {
			if !p.hasForked(process, pids) {
				process.touch(ctx, batch)
			}
		})
		if p.mapped != nil {
			p.mapped = p.mapped.union(pages).bounded()
		}
	}
	if everything {
		p.note(func(f *figures) { f.readWhole = whole })
	}
	return fitted
}

// inSwap also returns those of the pages that are changed copies of a file's, such as a JVM's shared
// classes. Advice on them reads the file instead, so only a touch brings them back.
func (p process) inSwap(ctx context.Context) (all, copied pageSet) {
	var found, ofFiles unsorted
	p.scan(ctx, func(in *procfs.ProcMap, page chunk, entry uint64) {
		if isSwapped(entry) {
			if found.add(page); in.Inode != 0 {
				ofFiles.add(page)
			}
		}
	})
	return found.sorted(), ofFiles.sorted()
}

// swapUses counts the processes that have each page in swap. To map one that forks share would copy it.
type swapUses map[uint64]uint8

func (u swapUses) count(entry uint64) bool {
	u[entry] = min(2, u[entry]+1)
	return false
}

func (u swapUses) isUnshared(entry uint64) bool { return isSwapped(entry) && u[entry] <= 1 }

// hasForked tells whether one of its family has joined the pids.
func (p *Pager) hasForked(parent process, pids []int) bool {
	return slices.ContainsFunc(processesOf(newer(p.group.Processes(), pids)), parent.isKin)
}

// withinRoom reads pages a batch at a time, for as long as a batch fits. It takes from the node's
// room what the kernel has really charged or read, since much may be in RAM already.
func (p *Pager) withinRoom(ctx context.Context, account cgroup.Account, pages pageSet, read func(batch pageSet)) bool {
	if len(pages) == 0 {
		return true
	}
	limited := slices.DeleteFunc(append(account.Ancestors(), account), func(a cgroup.Account) bool { return a.Left() == cgroup.Unlimited })
	taken := func() (charged, fromDisk int64) {
		var usage unix.Rusage
		_ = unix.Getrusage(unix.RUSAGE_THREAD, &usage)
		return account.Resident(), usage.Inblock * 512
	}
	charged, fromDisk := taken()
	for batch := range slices.Chunk(pages, batchChunks) {
		full := func(a cgroup.Account) bool {
			// Its own cache is not ours to displace.
			return a.Left() < batch.bytes() && (len(a) >= len(p.group.Account) || a.Available() < batch.bytes())
		}
		if ctx.Err() != nil || p.node.room.Load() < batch.bytes() || slices.ContainsFunc(limited, full) {
			return false
		}
		read(batch)
		nowCharged, nowFromDisk := taken()
		p.node.room.Add(-max(nowCharged-charged, nowFromDisk-fromDisk))
		charged, fromDisk = nowCharged, nowFromDisk
	}
	return true
}
