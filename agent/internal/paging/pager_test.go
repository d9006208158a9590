package paging

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/internal/rig"
)

// hot is how many pages a call needs.
var hot = heapPages / 16

func TestShrinkFreesTheHeapAndWritesItOnce(t *testing.T) {
	onEachSwap(t, func(t *testing.T, disk bool) {
		s := startSubject(t, Defaults())
		s.Measure(t.Context())
		warm := s.Usage().Warm
		s.sleep()
		usage := s.Usage()
		if usage.Cgroup.SwapBacked > warm/8 || usage.Swapped < heapBytes*9/10 || usage.Warm < warm*9/10 || usage.Warm > warm*11/10 {
			t.Errorf("of %d bytes, asleep: %+v", warm, usage)
		}
		first := s.node.Report().SwapWritten
		s.do("read", 0, heapPages)
		s.do("write", 0, hot)
		s.sleep()
		if !s.holdsLittle() {
			t.Errorf("after a second sleep it holds %+v", s.group.Memory())
		}
		second := s.node.Report().SwapWritten - first
		if disk && (first < heapBytes*9/10 || second < int64(hot)*pageSize*9/10 || second > heapBytes/4) || !disk && first+second != 0 {
			t.Errorf("the first sleep wrote %d bytes to disk, and the second %d, with %d pages changed", first, second, hot)
		}
	})
}

func TestDropCleanWritesWhatIsDirtiedOnce(t *testing.T) {
	onEachSwap(t, func(t *testing.T, disk bool) {
		s := startSubject(t, Defaults())
		s.sleep()
		var written int64
		for range 2 {
			s.do("read", 0, heapPages)
			s.do("write", 0, 2*hot)
			written = -s.Usage().Written
			s.DropClean(t.Context())
		}
		// zram does not wear, and frees a page as it takes it.
		kept := s.mapped(0, 2*hot) > 2*hot*9/10
		if written += s.Usage().Written; written > int64(hot)*pageSize || kept != disk || !s.holdsLittle() {
			t.Errorf("the second time it wrote %d bytes, and kept the dirty pages: %t; it holds %+v", written, kept, s.group.Memory())
		}
	})
}

func TestFetchBringsBackOnlyWhatCallsNeed(t *testing.T) {
	s := startSubject(t, Defaults())
	wake := func(from, to int) (major, minor int, little bool) {
		s.sleep()
		s.Fetch(t.Context(), AheadOfCall, true)
		little = s.holdsLittle()
		major, minor = s.do("read", from, to)
		s.Learn(t.Context())
		return major, minor, little
	}
	expectLearned := func(when string, from, to int) {
		t.Helper()
		if major, minor, little := wake(from, to); major > hot/32 || minor > hot/3 || !little {
			t.Errorf("%s: %d major and %d minor faults in %d pages; it holds %+v", when, major, minor, hot, s.group.Memory())
		}
	}
	for range 3 {
		wake(0, hot)
	}
	expectLearned("after three wakes", 0, hot)
	wake(0, heapPages)
	expectLearned("after a collection", 0, hot)
	for range 3 * recheckEvery {
		wake(4*hot, 5*hot)
	}
	expectLearned("after a change", 4*hot, 5*hot)
	if stale := s.mapped(0, hot); stale > hot/3 {
		t.Errorf("%d of the %d pages that it once needed are still brought back", stale, hot)
	}
}

// The planner's steps rest on this.
func TestWhatIsUsedBetweenStepsStays(t *testing.T) {
	onEachSwap(t, func(t *testing.T, _ bool) {
		for _, forked := range []bool{false, true} {
			s := startSubject(t, Defaults())
			if forked {
				s.do("fork", 0, 0)
			}
			faults, needed := 0, heapPages/2/16
			for step := int64(512 << 10); !s.holdsLittle(); step = min(2*step, s.group.Resident()/5) {
				before := s.group.Resident()
				s.Shrink(t.Context(), s.Usage().Held()-step, false)
				major, _ := s.do("skim", 0, heapPages/2)
				if faults += major; s.group.Resident() > 2*before || faults > 10*needed {
					break
				}
			}
			if !s.holdsLittle() || faults > needed/10 {
				t.Errorf("forked %t: checks of %d pages waited for %d reads; it holds %+v", forked, needed, faults, s.group.Memory())
			}
		}
	})
}

// A collection may use none of what is read for it, or most.
func TestUndoingABulkReadLeavesWhatChecksUse(t *testing.T) {
	onEachSwap(t, func(t *testing.T, disk bool) {
		for _, collected := range []int{hot, heapPages / 2, heapPages} {
			s := startSubject(t, Defaults())
			s.sleep()
			s.do("read", 0, hot)
			s.Fetch(t.Context(), map[bool]Scope{true: Heap, false: MappedHeap}[disk], true)
			s.do("read", 0, collected)
			written := s.Usage().Written
			s.DropUnused(t.Context(), true)
			if usage := s.Usage(); usage.ReadWhole || usage.Cgroup.Unmapped > heapBytes/16 || usage.Written-written > heapBytes/16 {
				t.Errorf("after %d bytes written it has %+v", written, usage)
			}
			missed, _ := s.do("read", 0, hot)
			for step := 0; step < 8 && !s.holdsLittle(); step++ {
				s.Shrink(t.Context(), s.Usage().Held()-s.group.Memory().SwapBacked/3, true)
				missed += hot - s.mapped(0, hot)
				s.do("read", 0, hot)
			}
			if !s.holdsLittle() || missed > hot/10 {
				t.Errorf("with %d pages collected, checks of %d pages missed %d; it holds %+v", collected, hot, missed, s.group.Memory())
			}
		}
	})
}

func TestHeapFirstSparesTheFilesAndPutsTheSwappinessBack(t *testing.T) {
	s := startSubject(t, Defaults())
	s.mapFile()
	before, swappiness := s.group.Memory(), s.group.Swappiness()
	s.Shrink(t.Context(), s.Usage().Held()-heapBytes/2, true)
	after := s.group.Memory()
	if heapBytes-after.FileBacked > heapBytes/16 || before.SwapBacked-after.SwapBacked < heapBytes/3 {
		t.Errorf("it went from %+v to %+v", before, after)
	}
	if now := s.group.Swappiness(); now != swappiness {
		t.Errorf("its swappiness went from %s to %s", swappiness, now)
	}
}

func TestAHeapIsReadUnmappedAndOnlyAsFarAsItFits(t *testing.T) {
	onEachSwap(t, func(t *testing.T, disk bool) {
		s := startSubject(t, Defaults())
		scope := map[bool]Scope{true: Heap, false: MappedHeap}[disk]
		fetches := func(what string, wantAll bool, most int64) {
			t.Helper()
			s.sleep()
			before := s.group.Resident()
			fitted := s.Fetch(t.Context(), scope, true)
			if read := s.group.Resident() - before; fitted != wantAll || read > most || read < heapBytes/8 {
				t.Errorf("%s: read %d bytes; all fitted: %t", what, read, fitted)
			}
		}
		fetches("with room", true, cgroup.Unlimited)
		if left, mapped := s.group.Memory().Swapped, s.mapped(0, heapPages); left > heapBytes/10 || (mapped > heapPages/100) == disk {
			t.Errorf("%d bytes are still out, and %d pages are mapped", left, mapped)
		}
		s.node.SetRoom(heapBytes / 4)
		fetches("with little room", false, heapBytes/4+inexact)

		s.node.SetRoom(cgroup.Unlimited)
		s.sleep()
		limit := map[bool]string{true: "memory.limit_in_bytes", false: "memory.max"}[s.group.OnV1()]
		write(t, string(s.group.Account)+"/"+limit, fmt.Sprint(heapBytes/2))
		fetches("under its own limit", false, heapBytes/2)
	})
}

func TestChangedCopiesOfAFileAreReadWithTheHeap(t *testing.T) {
	s := startSubject(t, Defaults())
	s.mapFile()
	s.do("copy", 0, 0)
	s.sleep()
	out := s.group.Memory().Swapped
	s.Fetch(t.Context(), Heap, true)
	if memory := s.group.Memory(); out < 2*heapBytes*9/10 || memory.Swapped > heapBytes/10 || memory.FileBacked > heapBytes/10 {
		t.Errorf("of %d bytes in swap it has %+v", out, memory)
	}
}

func TestPagesSharedSinceAForkGoOutAndAreNotCopied(t *testing.T) {
	s := startSubject(t, Defaults())
	s.do("fork", 0, 0)
	size := s.group.Memory().SwapBacked
	s.sleep()
	if !s.holdsLittle() {
		t.Errorf("asleep it holds %+v", s.group.Memory())
	}
	written := s.node.Report().SwapWritten
	s.Fetch(t.Context(), MappedHeap, true)
	if held := s.group.Memory().SwapBacked; held > size*5/4 || written > size*5/4 {
		t.Errorf("two processes that share %d bytes hold %d, and wrote %d", size, held, written)
	}
	s.do("read", 0, heapPages)
}

func TestForksExitsAndSwapoffInTheMiddleLoseNothing(t *testing.T) {
	s := startSubject(t, Defaults())
	ctx, cancel := context.WithCancel(t.Context())
	var paging sync.WaitGroup
	defer paging.Wait()
	defer cancel()
	paging.Go(func() {
		for ctx.Err() == nil {
			s.Shrink(ctx, 0, false)
			s.Fetch(ctx, MappedHeap, true)
			s.Learn(ctx)
		}
	})
	for round := range 4 {
		s.do("fork", 0, 0)
		s.do("write", 0, heapPages/2)
		if round == 2 {
			if err := rig.UseSwap(rig.SwapInUse()); err != nil {
				t.Fatal(err)
			}
		}
		s.do("read", 0, heapPages)
		for _, pid := range s.group.Processes() {
			if pid != s.process.Pid {
				_ = unix.Kill(pid, unix.SIGKILL)
			}
		}
	}
}

func TestOnlyTheOverrideLetsALimitedFunctionSleep(t *testing.T) {
	for _, override := range []bool{false, true} {
		s := startSubject(t, Settings{OverrideSwapLimit: override})
		limits := [][2]string{{"memory.swap.max", "0"}}
		if s.group.OnV1() {
			limits = [][2]string{{"memory.limit_in_bytes", "1073741824"}, {"memory.memsw.limit_in_bytes", "1073741824"}}
		}
		for _, limit := range limits {
			write(t, string(s.group.Account)+"/"+limit[0], limit[1])
		}
		s.sleep()
		if usage := s.Usage(); s.holdsLittle() != override || (usage.Swapped > 0) != override || strings.Contains(usage.NoSwap, "override_swap_limit") == override {
			t.Errorf("override %v: %+v", override, usage)
		}
		for _, limit := range limits {
			if now := cgroup.Read(string(s.group.Account), limit[0]); now != limit[1] {
				t.Errorf("%s is left at %s", limit[0], now)
			}
		}
		s.do("read", 0, heapPages)
	}
}
