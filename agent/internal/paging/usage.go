package paging

import (
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/prometheus/procfs"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Usage is a function's memory, in bytes.
type Usage struct {
	// Resident is its cgroup's charge, swap cache and zswap included, and its share of what it maps
	// and no function is charged for.
	Resident int64
	// Swapped is out, and not resident as well. Its shim's is included.
	Swapped int64
	// Pieces is about how many requests it takes to read that.
	Pieces int64
	// Warm is what it and its shim would hold with nothing paged out.
	Warm int64
	// Shim is what its shim and its logger hold now.
	Shim int64
	// WorkingSet is what its calls need, or zero until that is learned.
	WorkingSet int64
	// Spared is the part of that which a Shrink to nothing leaves, and Wake what the disk takes over the rest.
	Spared int64
	Wake   time.Duration
	// Freeable is the most that a Shrink could take, and Written what they all have written to disk.
	Freeable, Written int64
	// NoSwap says why paging out would free little, or is empty.
	NoSwap string
	// ReadWhole is set while DropUnused has a read to undo.
	ReadWhole bool
	Cgroup    cgroup.Memory
}

// Held is all that it has in RAM.
func (u Usage) Held() int64 { return u.Resident + u.Shim }

// figures is what only the verbs can find out.
type figures struct {
	accounts []uint64
	// helpers are outside its cgroup: its shim, and that one's logger.
	helpers                              []int
	foreign, workingSet, spared, written int64
	wake                                 time.Duration
	// These are from before anything was taken. Files that are dropped leave no trace, and nor do the
	// unused parts of a huge page. Later the cache also holds files that each sharer would claim as saved.
	taken                 bool
	wholeFiles, wholeHuge int64
	// inSwap is what the last survey found there.
	inSwap traffic
	// wholeShared is the most shared memory that a page-out has met.
	wholeShared int64
	// readWhole is what the last read of the whole heap brought, until any of it is taken again.
	readWhole map[process]pageSet
}

func (f *figures) noteWhole(memory cgroup.Memory) {
	if f.wholeShared = max(f.wholeShared, memory.Shared); !f.taken {
		f.taken, f.wholeFiles, f.wholeHuge = true, memory.FileBacked+f.foreign, memory.Huge
	}
}

func helpersOf(group *cgroup.Group) []int {
	if !strings.HasPrefix(readProc(group.Parent, "comm"), "containerd-shim") {
		return nil
	}
	helpers, own := []int{group.Parent}, group.Processes()
	threads, _ := procfs.AllThreads(group.Parent)
	for _, thread := range threads {
		for child := range strings.FieldsSeq(readProc(group.Parent, "task/"+strconv.Itoa(thread.PID)+"/children")) {
			if pid, _ := strconv.Atoi(child); !slices.Contains(own, pid) && cgroup.AccountOf(pid) == cgroup.AccountOf(group.Parent) {
				helpers = append(helpers, pid)
			}
		}
	}
	return helpers
}

// Usage measures the function now, and counts its new faults towards the disk's load. It takes no lock of the function's.
func (p *Pager) Usage() Usage {
	p.node.mutex.Lock()
	node := p.node.memory
	p.node.mutex.Unlock()
	figures, memory, room := p.note(nil), p.group.Memory(), p.swapRoom(node)
	if before := p.faults.Swap(memory.MajorFaults); memory.MajorFaults > before {
		p.node.faults.Add(memory.MajorFaults - before)
	}
	usage := Usage{
		Resident: p.group.Resident() + figures.foreign, Swapped: memory.Swapped, WorkingSet: figures.workingSet,
		Spared: figures.spared, Wake: figures.wake, Freeable: figures.foreign, Written: figures.written, ReadWhole: len(figures.readWhole) > 0, Cgroup: memory,
	}
	usage.Pieces = int64(figures.inSwap.requests / max(1, figures.inSwap.pages) * float64(memory.Swapped/pageSize))
	if room > 4*inexact || room >= memory.SwapBacked {
		usage.Freeable += memory.FileBacked + min(room, memory.SwapBacked)
	}
	switch {
	case node.SwapFree+node.SwapUsed == 0:
		usage.NoSwap = "the node has no swap"
	case !node.HasSwap() || node.swapRoom() < 4*inexact:
		usage.NoSwap = "the node's swap is full, but for the part that is left free for systemd-oomd"
	case room < memory.SwapBacked && !p.node.settings.OverrideSwapLimit && SwapLimited(p.group):
		usage.NoSwap = "its cgroup's swap limit keeps it out of swap; grant it swap, or set override_swap_limit"
	case room == 0 || memory.Locked > 0:
		usage.NoSwap = Unswappable(p.group)
	}
	usage.Warm = usage.Resident - memory.Zswap + memory.Swapped +
		max(0, figures.wholeFiles-memory.FileBacked-figures.foreign) + max(0, figures.wholeHuge-memory.SwapBacked-memory.Locked-memory.Swapped)
	usage.WorkingSet = min(usage.WorkingSet, usage.Warm)
	for _, pid := range figures.helpers {
		// All shims share their code, which stays.
		status := statusOf(pid)
		held, swapped := status.bytes("RssAnon"), status.bytes("VmSwap")
		usage.Shim, usage.Swapped, usage.Warm = usage.Shim+held, usage.Swapped+swapped, usage.Warm+held+swapped
	}
	return usage
}

// swapRoom is how much more of the function may go to swap.
func (p *Pager) swapRoom(node NodeMemory) int64 {
	switch {
	case !p.group.ReclaimsHeap():
		return 0
	case p.node.settings.OverrideSwapLimit:
		return node.swapRoom()
	}
	return min(node.swapRoom(), p.group.SwapRoom())
}

// SwapLimited tells whether a limit on one of the group's cgroups, or on one above it, keeps some
// of its memory out of swap.
func SwapLimited(group *cgroup.Group) bool {
	return group.SwapRoom() < group.Memory().SwapBacked-inexact
}

// Unswappable says what else keeps a group's heap in RAM, or is empty.
func Unswappable(group *cgroup.Group) string {
	if memory := group.Memory(); memory.Locked > memory.SwapBacked+memory.Swapped+memory.FileBacked {
		return "it has locked its memory in RAM"
	} else if !group.ReclaimsHeap() {
		return "vm.swappiness is 0, which only Linux 6.11 and later can override"
	}
	return ""
}
