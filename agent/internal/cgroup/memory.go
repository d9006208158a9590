package cgroup

import (
	"path/filepath"
	"strconv"
	"strings"
)

// Account is a cgroup's directory in the memory controller, on v1 or on v2.
type Account string

const memoryV1 = mount + "/memory"

func accountAt(paths map[string]string) Account {
	if paths["memory"] != "" {
		return Account(filepath.Join(memoryV1, paths["memory"]))
	}
	root, _ := UnifiedRoot()
	return Account(filepath.Join(root, paths[unified]))
}

// AccountOf returns the account that a process is charged to.
func AccountOf(pid int) Account {
	paths, _ := pathsOf(pid)
	return accountAt(paths)
}

// RootAccount holds all others.
func RootAccount() Account {
	if Read(memoryV1, "memory.limit_in_bytes") != "" {
		return memoryV1
	}
	return accountAt(nil)
}

// OnV1 tells which controller it is in.
func (a Account) OnV1() bool { return a == memoryV1 || strings.HasPrefix(string(a), memoryV1+"/") }

// Ancestors lists the accounts above, the nearest first.
func (a Account) Ancestors() (above []Account) {
	for dir := filepath.Dir(string(a)); strings.HasPrefix(dir, mount); dir = filepath.Dir(dir) {
		above = append(above, Account(dir))
	}
	return above
}

// Children lists the accounts directly below.
func (a Account) Children() (below []Account) {
	for _, dir := range Tree(string(a)) {
		if filepath.Dir(dir) == string(a) {
			below = append(below, Account(dir))
		}
	}
	return below
}

// Resident returns the bytes of RAM that are charged, swap cache and zswap included.
func (a Account) Resident() int64 {
	name := "memory.current"
	if a.OnV1() {
		name = "memory.usage_in_bytes"
	}
	bytes, _ := strconv.ParseInt(Read(string(a), name), 10, 64)
	return bytes
}

// Memory is an account's contents, in bytes.
type Memory struct {
	// SwapBacked is all that reclaim would move to swap: heaps, shared memory and swap cache.
	// FileBacked is all that it would drop, and Locked what it cannot touch.
	SwapBacked, FileBacked, Locked int64
	// SpareCache is the part of FileBacked that is neither mapped nor in repeated use.
	SpareCache int64
	// Shared is shared memory and tmpfs. Huge is the heap that lies in transparent huge pages.
	Shared, Huge int64
	// Swapped is in swap, and not in RAM as well. Zswap is the RAM in which zswap keeps part of that.
	Swapped, Zswap int64
	// Unmapped is heap in the swap cache that no process maps, and so is in no RSS.
	Unmapped int64
	// Writeback is on its way to a disk.
	Writeback int64
	// MajorFaults counts the faults that waited for a read.
	MajorFaults int64
}

// Memory reads the account.
func (a Account) Memory() Memory {
	stat := Read(string(a), "memory.stat")
	value := func(onV2, onV1 string) int64 {
		if a.OnV1() {
			return ValueOf(stat, "total_"+onV1)
		}
		return ValueOf(stat, onV2)
	}
	alike := func(key string) int64 { return value(key, key) }
	memory := Memory{
		SwapBacked: alike("active_anon") + alike("inactive_anon"), FileBacked: alike("active_file") + alike("inactive_file"),
		Locked: alike("unevictable"), Shared: alike("shmem"), Huge: value("anon_thp", "rss_huge"), Zswap: alike("zswap"),
		Swapped: alike("swap"), Writeback: value("file_writeback", "writeback"), MajorFaults: alike("pgmajfault"),
	}
	memory.SpareCache = max(0, min(alike("inactive_file"), memory.FileBacked-value("file_mapped", "mapped_file")))
	memory.Unmapped = max(0, memory.SwapBacked-memory.Shared-value("anon", "rss"))
	if !a.OnV1() {
		memory.Swapped = max(0, a.swapUsed()-alike("swapcached"))
	}
	return memory
}
