package paging

import (
	"context"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

func never() uint64 { return 0 }

func TestOnlyWhatComesRegularlyAndWithNoCallIsAHealthCheck(t *testing.T) {
	for name, c := range map[string]struct {
		alsoInCalls bool
		// These are seconds, and the answer is for the second after the last move.
		calls, moves []int
		expected     bool
	}{
		"three probes":                    {false, nil, []int{10, 20, 30}, true},
		"two visits":                      {false, nil, []int{10, 20}, false},
		"visits far apart":                {false, nil, []int{10, 200, 400, 600}, false},
		"probes between calls":            {false, []int{9, 19, 29}, []int{10, 20, 30}, true},
		"programs that calls start":       {true, []int{9, 39, 69}, []int{10, 11, 12, 40, 41, 70}, false},
		"exec probes, and then calls":     {true, []int{35, 45, 55}, []int{10, 20, 30, 40, 50, 60}, true},
		"a start's programs, then a call": {true, []int{59}, []int{1, 2, 3, 60}, false},
	} {
		var count uint64
		var lastCall time.Time
		r := rhythm{count: func() uint64 { return count }, alsoInCalls: c.alsoInCalls}
		at := func(second int) time.Time { return time.Unix(1e9+int64(second), 0) }
		for _, move := range c.moves {
			for _, call := range c.calls {
				if call <= move {
					lastCall = at(call)
				}
			}
			count++
			r.look(at(move), lastCall)
		}
		last := c.moves[len(c.moves)-1]
		if r.expected(at(last+1)) != c.expected || r.expected(at(last+600)) {
			t.Errorf("%s: %+v", name, r)
		}
	}
}

// check has the subject read its first pages every 200 ms, until stop returns its most major faults in one check.
func (s *subject) check() (stop func() (faults int)) {
	var checks atomic.Uint64
	var most int
	var checker sync.WaitGroup
	ctx, cancel := context.WithCancel(s.t.Context())
	s.Heed(Signs{Ignored: checks.Load, Internal: never, Execs: never, Exiting: func() bool { return false }})
	checker.Go(func() {
		for pause(ctx, 200*time.Millisecond) {
			checks.Add(1)
			major, _ := s.do("skim", 0, heapPages/2)
			most = max(most, major)
		}
	})
	s.tendUntil("checks are expected", s.lookForChecks)
	return func() int {
		time.Sleep(time.Second)
		cancel()
		checker.Wait()
		return most
	}
}

func TestASleeperKeepsWhatItsHealthChecksNeedUntilTheyEnd(t *testing.T) {
	for _, forked := range []bool{false, true} {
		t.Run(fmt.Sprint("forked=", forked), func(t *testing.T) {
			s := startSubject(t, Defaults())
			if forked {
				s.do("fork", 0, 0)
			}
			stop := s.check()
			s.sleep()
			small, needed := s.holdsLittle(), heapPages/2/16
			kept := func() int { return int(stillMapped(s.pages(0, heapPages)).bytes() / pageSize) }
			if held := kept(); !small || held < needed*9/10 {
				t.Errorf("%d of the %d pages that a check needs stayed, in %+v", held, needed, s.group.Memory())
			}
			// Shared pages leave RAM for a moment, and so does all that goes to zram.
			if faults := stop(); !forked && swapsToDisk() && faults > needed/10 {
				t.Errorf("a check waited for %d reads", faults)
			}
			s.checks[0].look(time.Now(), time.Time{})
			s.checks[0].last = time.Now().Add(-2 * longestGap)
			s.tendUntil("what they needed is out", func() bool { return kept() < needed/2 })
		})
	}
}

func TestAnExitingSleeperGetsItsHeapBackAndKeepsIt(t *testing.T) {
	s := startSubject(t, Defaults())
	var exiting atomic.Bool
	s.Heed(Signs{Ignored: never, Internal: never, Execs: never, Exiting: exiting.Load})
	s.sleep()
	exiting.Store(true)
	// These are far too few for a storm.
	s.do("skim", 0, 16*leastStorm/4)
	if err := rig.Await(time.Minute, func() error {
		if swapsToDisk() && s.group.Memory().SwapBacked < heapBytes*3/4 {
			return fmt.Errorf("its heap was not read: %+v", s.group.Memory())
		}
		return nil
	}); err != nil {
		t.Error(err)
	}
	s.do("read", 0, heapPages)
	if s.PageOut(t.Context()); s.holdsLittle() {
		t.Error("it was paged out while it was exiting")
	}
}
