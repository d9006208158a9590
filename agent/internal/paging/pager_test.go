package paging

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/internal/rig"
)

// hot is how many pages a call needs.
var hot = heapPages / 16

func TestPageOutFreesTheHeapAndWritesItOnce(t *testing.T) {
	s := startSubject(t, Defaults())
	warm := s.Usage().Warm
	s.sleep()
	usage := s.Usage()
	if usage.Resident > warm/8 || usage.Swapped < heapBytes*9/10 || usage.Warm < warm*9/10 || usage.Warm > warm*11/10 {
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
	if swapsToDisk() && (first < heapBytes*9/10 || second < int64(hot)*pageSize*9/10 || second > heapBytes/4) {
		t.Errorf("the first sleep wrote %d bytes, and the second %d, with %d pages changed", first, second, hot)
	}
}

func TestPreloadBringsBackOnlyWhatCallsNeed(t *testing.T) {
	s := startSubject(t, Defaults())
	wake := func(from, to int) (major, minor int, little bool) {
		s.sleep()
		s.preload()
		little = s.holdsLittle()
		major, minor = s.call(from, to)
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
	if stale := s.workingSet.wanted().intersect(s.pages(0, hot)).bytes() / pageSize; stale > int64(hot)/3 {
		t.Errorf("%d of the %d pages that it once needed are still read", stale, hot)
	}
}

func TestAnAwakeFunctionKeepsOnlyWhatCallsNeed(t *testing.T) {
	s := startSubject(t, Defaults())
	s.trimmer.pause = 0
	s.tendUntil("it is trimmed", func() bool {
		s.call(0, hot)
		return s.workingSet.observations > 0 && s.watch == nil
	})
	if major, minor := s.call(0, hot); major+minor > hot/32 || !s.holdsLittle() {
		t.Errorf("%d major and %d minor faults in %d pages; it holds %+v", major, minor, hot, s.group.Memory())
	}
	s.do("read", 0, heapPages)
}

func TestASleepersOwnWorkGoesOutAgainButForWhatItDirties(t *testing.T) {
	s := startSubject(t, Defaults())
	s.sleep()
	s.sleeper.since = time.Now().Add(-2 * soon)
	var written int64
	for range 3 {
		s.do("read", 0, heapPages)
		s.do("write", 0, 2*hot)
		s.sleeper.pagedOut = time.Now().Add(-2 * time.Minute)
		written = s.node.Report().SwapWritten
		s.tendUntil("the heap is out again", s.holdsLittle)
		written = s.node.Report().SwapWritten - written
	}
	dirtied := s.pages(0, 2*hot)
	if kept := stillMapped(dirtied).bytes(); swapsToDisk() && (kept < dirtied.bytes()*9/10 || written > dirtied.bytes()/2) {
		t.Errorf("of %d dirty bytes, %d stayed; the last page-out wrote %d", dirtied.bytes(), kept, written)
	}
}

func TestAStormOfFaultsBringsBackTheRest(t *testing.T) {
	s := startSubject(t, Defaults())
	last := s.pages(heapPages*3/4, heapPages)
	if err := rig.Await(time.Minute, func() error {
		s.sleep()
		for _, offset := range []int{0, 8, 4, 12} {
			s.do("skim", offset, heapPages*3/4)
		}
		return rig.Await(3*time.Second, func() error {
			if memory := s.group.Memory(); swapsToDisk() && memory.SwapBacked < s.size-last.bytes()/2 {
				return fmt.Errorf("the untouched quarter was not read: %+v", memory)
			}
			return nil
		})
	}); err != nil {
		t.Error(err)
	}
	// The page-out itself may have left a few.
	if mapped := stillMapped(last).bytes(); mapped > reclaimSlack {
		t.Errorf("%d bytes that it never touched pass for needed", mapped)
	}
}

func TestPagesSharedSinceAForkGoOutAndAreNotCopied(t *testing.T) {
	s := startSubject(t, Defaults())
	s.do("fork", 0, 0)
	s.sleep()
	if !s.holdsLittle() {
		t.Errorf("asleep it holds %+v", s.group.Memory())
	}
	written := s.node.Report().SwapWritten
	touch(t.Context(), scan(t.Context(), s.group.Processes()).heap())
	if held := s.group.Memory().SwapBacked; held > s.size*3/2 || written > s.size*3/2 {
		t.Errorf("two processes that share %d bytes hold %d, and wrote %d", heapBytes, held, written)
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
			s.PageOut(ctx)
			s.PageIn(ctx, true)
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

func TestSlowSwapLeavesPartOfALargeHeapResident(t *testing.T) {
	s := startSubject(t, Defaults())
	// The fork's copy takes the heap past what may always go out.
	s.do("fork", 0, 0)
	s.do("write", 0, heapPages)
	for range len(s.node.speed.recent) {
		s.node.timed(1 << 20)
	}
	s.sleep()
	if held := s.group.Memory().SwapBacked; held < 2*heapBytes-alwaysOut || held > 2*s.size-alwaysOut*3/4 {
		t.Errorf("of %d bytes it holds %d", 2*heapBytes, held)
	}
	if speed := s.node.Report().SwapSpeed; swapsToDisk() && speed <= 1<<20 {
		t.Errorf("the swap was not timed again: %d", speed)
	}
}

func TestASpentBudgetKeepsFunctionsWarm(t *testing.T) {
	s := startSubject(t, Defaults())
	s.node.budget.perDay = s.size * 3 / 2
	if reason := s.NotWorthSleeping(time.Second); reason != "" {
		t.Errorf("with a full budget: %s", reason)
	}
	s.sleep()
	if reason := s.NotWorthSleeping(0); strings.Contains(reason, "swap_writes_per_day") != swapsToDisk() {
		t.Errorf("with %+v: %q", s.node.Report(), reason)
	}
}

// Only cgroup v2 has a limit on swap alone. On v1 this shows that the setting does no harm.
func TestOverrideLetsALimitedFunctionSleep(t *testing.T) {
	for _, override := range []bool{false, true} {
		s := startSubject(t, Settings{OverrideSwapLimit: override})
		if memoryOnV2() {
			write(t, s.group.Dir+"/"+swapLimitFile, "0")
		}
		s.sleep()
		if bound := memoryOnV2() && !override; s.holdsLittle() == bound || strings.Contains(s.NoSwap(), "override_swap_limit") != bound {
			t.Errorf("override %v: it holds %+v, and says %q", override, s.group.Memory(), s.NoSwap())
		}
		if limit := cgroup.Read(s.group.Dir, swapLimitFile); memoryOnV2() && limit != "0" {
			t.Errorf("the limit is left at %s", limit)
		}
		s.do("read", 0, heapPages)
	}
}

func TestPagingThatWasCutShortGoesOn(t *testing.T) {
	s := startSubject(t, Defaults())
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	s.PageOut(ended)
	s.activity.Asleep = true
	s.tendUntil("the heap is out", s.holdsLittle)
	s.PageIn(ended, true)
	s.PageIn(t.Context(), true)
	if s.holdsLittle() {
		t.Errorf("a first preload left it at %+v", s.group.Memory())
	}
}

func TestASleeperThatHasGrownGetsANewAllowance(t *testing.T) {
	s := startSubject(t, Defaults())
	s.fallAsleep(1 << 20)
	s.allowance.spend(time.Now(), 16<<20)
	s.activity.Asleep = true
	s.tendUntil("the heap is out", s.holdsLittle)
}
