package planner

import (
	"testing"
	"time"
)

// checkedSleeper holds mostly files, so that its steps aim at those.
type checkedSleeper struct {
	Function
	now time.Time
}

// asleepWith returns one whose first step is due at its next check.
func asleepWith(check func(*Reading)) *checkedSleeper {
	s := &checkedSleeper{now: time.Unix(1e9, 0)}
	s.Reading = Reading{Asleep: true, Moving: true, Held: 60 * mib, Whole: 160 * mib, Heap: 100 * mib, Swapped: 100 * mib, Left: 1 << 40}
	for range leastChecks + 1 {
		s.after(2*time.Second, check)
	}
	s.Moving = false
	return s
}

func (s *checkedSleeper) after(pause time.Duration, change func(*Reading)) Move {
	s.now = s.now.Add(pause)
	change(&s.Reading)
	order := Make(s.now, Node{Free: []int64{1 << 40}}, []Function{s.Function}).Orders[0]
	s.Track = order.Track
	return order.Move
}

func probe(r *Reading) { r.Probes++ }

// Between two checks nothing maps the pages that a check's program needs.
func TestUnmappedCodeGoesFirstUnlessAProgramRunsForTheChecks(t *testing.T) {
	for want, check := range map[Move]func(*Reading){ShrinkFiles: probe, Shrink: func(r *Reading) { r.Chores++ }} {
		if got := asleepWith(check).after(2*time.Second, check); got != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
}

func TestNoStepIsTakenWhileFilesAreBeingRead(t *testing.T) {
	s := asleepWith(probe)
	during := s.after(2*time.Second, func(r *Reading) { r.Probes, r.Faults, r.Held = r.Probes+1, r.Faults+1, r.Held+8*mib })
	if afterwards := s.after(time.Second, func(*Reading) {}); during != Stay || afterwards != ShrinkFiles {
		t.Errorf("got %q, and then %q", during, afterwards)
	}
}

func TestAWastedReadOfTheHeapDoesNotHoldUpTheFiles(t *testing.T) {
	s := asleepWith(probe)
	s.after(2*time.Second, probe)
	s.after(tick, func(*Reading) {})
	s.after(2*time.Second, func(r *Reading) { r.Probes, r.Faults = r.Probes+1, r.Faults+1000 })
	before := s.Track.floor[files].pause
	move := s.after(2*time.Second, func(r *Reading) {
		r.Probes, r.ReadWhole, r.Held, r.Unmapped, r.Swapped = r.Probes+1, true, r.Held+r.Swapped, r.Swapped, 0
	})
	if after := s.Track.floor[files].pause; move != DropUnused || before == 0 || after != before {
		t.Errorf("with %q, the files' pause went from %v to %v", move, before, after)
	}
}
