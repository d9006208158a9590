package cgroup

import (
	"path/filepath"
	"strconv"
	"strings"
)

// Unlimited stands for no limit. Sums of it do not overflow.
const Unlimited int64 = 1 << 50

func limitIn(text string) int64 {
	if limit, err := strconv.ParseInt(text, 10, 64); err == nil {
		return min(limit, Unlimited)
	}
	return Unlimited
}

// Limit returns how much the account's own limit lets it hold.
func (a Account) Limit() int64 {
	if a.OnV1() {
		return limitIn(Read(string(a), "memory.limit_in_bytes"))
	}
	return min(limitIn(Read(string(a), "memory.max")), limitIn(Read(string(a), "memory.high")))
}

// HoldsAllPods tells the cgroup that a kubelet limits to what pods may have, with either driver.
func (a Account) HoldsAllPods() bool {
	return strings.HasSuffix(strings.TrimSuffix(filepath.Base(string(a)), ".slice"), "kubepods")
}

// Left returns how much more than now that is.
func (a Account) Left() int64 {
	limit := a.Limit()
	if limit == Unlimited {
		return Unlimited
	}
	return limit - a.Resident()
}

// Available is Left with the cache that the kernel would drop first, which fills any limit in time.
func (a Account) Available() int64 {
	left := a.Left()
	if left == Unlimited {
		return left
	}
	return left + a.Memory().SpareCache
}

// SwapRoom returns how much of the account's memory the swap limits on it, below it and above it
// still let go to swap.
func (a Account) SwapRoom() int64 {
	room := a.swapRoomWithin()
	for _, above := range a.Ancestors() {
		room = min(room, above.swapLeft())
	}
	return max(0, room)
}

func (a Account) swapRoomWithin() int64 {
	room, barred := a.swapLeft(), int64(0)
	for _, child := range a.Children() {
		barred += max(0, child.Memory().SwapBacked-max(0, child.swapRoomWithin()))
	}
	if barred > 0 {
		return min(room, a.Memory().SwapBacked-barred)
	}
	return room
}

// HasSwapLimit tells whether the account's owner has limited its swap.
func (a Account) HasSwapLimit() bool { return a.swapLeft() < Unlimited }

// swapLeft reads v1's limit on memory and swap together as Docker means it: what it adds to the limit on memory.
func (a Account) swapLeft() int64 {
	if !a.OnV1() {
		if limit := limitIn(SwapLimit.owners(string(a))); limit < Unlimited {
			return limit - a.swapUsed()
		}
	} else if both := limitIn(Read(string(a), "memory.memsw.limit_in_bytes")); both < Unlimited {
		return both - limitIn(Read(string(a), "memory.limit_in_bytes")) - a.Memory().Swapped
	}
	return Unlimited
}

func (a Account) swapUsed() int64 {
	bytes, _ := strconv.ParseInt(Read(string(a), "memory.swap.current"), 10, 64)
	return bytes
}
