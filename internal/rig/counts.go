package rig

import (
	"os"
	"path/filepath"
)

// CgroupV1 tells whether memory is on cgroup v1.
func CgroupV1() bool { return hybrid() }

// MemoryCgroup returns the directory of its memory controller.
func (f *Function) MemoryCgroup() string { return controllerDir("memory", f.cgroup()) }

// Counts is what the kernel says of a function's cgroup and those below it. Sizes are in bytes.
type Counts struct {
	// Heap is in RAM and can leave only for swap: anonymous and shared memory, swap cache, and what is locked.
	Heap int64
	// Cache is the files' pages that are charged to it, and MappedCache those of them that are mapped.
	Cache, MappedCache int64
	// Swap is what counts against its swap limit, and Out what of that has no copy in RAM.
	Swap, Out             int64
	MajorFaults, OOMKills int64
}

// Counts asks the kernel, not the agent.
func (f *Function) Counts() Counts {
	dir, prefix, mapped, events := f.MemoryCgroup(), "", "file_mapped", "memory.events"
	if hybrid() {
		prefix, mapped, events = "total_", "mapped_file", "memory.oom_control"
	}
	stat := func(key string) int64 { return keyed(dir+"/memory.stat", prefix+key) }
	counts := Counts{
		Heap:  stat("active_anon") + stat("inactive_anon") + stat("unevictable"),
		Cache: stat("active_file") + stat("inactive_file"), MappedCache: stat(mapped),
		MajorFaults: stat("pgmajfault"), OOMKills: keyed(filepath.Join(dir, events), "oom_kill"),
	}
	// The kernel's figure includes shared memory.
	counts.MappedCache = min(counts.MappedCache, counts.Cache)
	if hybrid() {
		// On v1 a page is charged as memory or as swap, and never as both.
		counts.Swap, counts.Out = stat("swap"), stat("swap")
	} else {
		counts.Swap = column(dir+"/memory.swap.current", 0)
		counts.Out = max(0, counts.Swap-stat("swapcached"))
	}
	return counts
}

// SwapRead returns the bytes that the whole machine has read from swap since its boot.
func SwapRead() int64 { return keyed("/proc/vmstat", "pswpin") * int64(os.Getpagesize()) }

// Meminfo returns a size of /proc/meminfo, such as SwapFree, in bytes.
func Meminfo(key string) int64 { return keyed("/proc/meminfo", key+":") << 10 }
