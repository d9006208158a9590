package paging

import (
	"context"
	"runtime"
	"slices"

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

	// uses counts the processes that have each page in swap. One that forks share is read, and never mapped.
	uses, private := map[uint64]uint8{}, make([]pageSet, len(processes))
	for at, process := range processes {
		pages := wanted.of(process.family)
		if private[at] = certain.of(process.family); everything {
			if pages = process.find(ctx, isSwapped); scope == MappedHeap {
				private[at] = pages
			}
		}
		if len(processes) > 1 {
			process.filter(private[at], func(entry uint64) bool {
				uses[entry] = min(2, uses[entry]+1)
				return false
			})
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
		pages := process.filter(private[at], func(entry uint64) bool { return entry&pageSwapped != 0 && uses[entry] <= 1 })
		read(process.pid, pages, func(batch pageSet) {
			// The call may have made it fork since.
			if !slices.ContainsFunc(processesOf(newer(p.group.Processes(), pids)), process.isKin) {
				process.touch(ctx, batch)
			}
		})
		if p.mapped != nil {
			p.mapped = p.mapped.union(pages).bounded()
		}
	}
	return fitted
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
