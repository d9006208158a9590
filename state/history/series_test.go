package history

import (
	"flag"
	"math"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = flag.Set("rapid.seed", "1") }

func TestPaperExample(t *testing.T) {
	var series Series
	var runs []Run
	timeline := NewTimeline(100)
	for slot, count := range []uint32{28, 0, 12, 1, 0, 0, 0, 7} {
		timeline.Observe(Frame{Slot: Slot(slot)})
		if count == 0 {
			continue
		}
		if ended := series.Add(timeline, count); ended.Slots > 0 {
			runs = append(runs, ended)
		}
	}
	runs = append(runs, series.Latest())
	if want := []Run{{0, 1, 28}, {3, 2, 13}, {7, 1, 7}}; !slices.Equal(runs, want) {
		t.Errorf("runs are %v, want %v", runs, want)
	}
	if got, want := series.Waits(nil, timeline, 0), []Wait{{2, 1}, {7, 3}}; !slices.Equal(got, want) {
		t.Errorf("waits are %v, want %v", got, want)
	}
}

func TestActiveNumberSaturates(t *testing.T) {
	var series Series
	timeline := NewTimeline(100)
	for slot := range Slot(3) {
		timeline.Observe(Frame{Slot: slot})
		series.Add(timeline, math.MaxUint32-1)
	}
	if got := series.Latest().Calls; got != math.MaxUint32 {
		t.Errorf("AN is %d", got)
	}
}

func TestRetentionBoundsMemory(t *testing.T) {
	const retention = 20160
	for _, period := range []Slot{1, 7, 1440, retention - 1, 3 * retention} {
		var series Series
		timeline := NewTimeline(retention)
		for slot := range Slot(20 * retention) {
			timeline.Observe(Frame{Slot: slot, Partial: slot%1000 == 0})
			if slot%period == 0 {
				series.Add(timeline, 1)
			}
		}
		if size := 8 * cap(series.older); size > 2700 || len(timeline.spans) > 22 {
			t.Errorf("period %d: %d bytes and %d spans", period, size, len(timeline.spans))
		}
	}
}

// plain is a history kept in the obvious way.
type plain struct {
	watched map[Slot]bool
	called  [2]map[Slot]bool
}

func drawHistory(t *rapid.T) (*Timeline, *[2]Series, plain) {
	timeline, series := NewTimeline(rapid.IntRange(1, 2500).Draw(t, "retention")), new([2]Series)
	p := plain{map[Slot]bool{}, [2]map[Slot]bool{{}, {}}}
	slot := Slot(rapid.IntRange(-200, 200).Draw(t, "start"))
	for range rapid.IntRange(1, 40).Draw(t, "stretches") {
		slot += rapid.SampledFrom([]Slot{0, 0, 0, 0, 0, 1, 70, 900}).Draw(t, "gap")
		partial := rapid.IntRange(0, 5).Draw(t, "partial") == 5
		calls := [2]uint64{rapid.Uint64().Draw(t, "leader"), rapid.Uint64().Draw(t, "follower")}
		for i := range rapid.IntRange(1, 200).Draw(t, "length") {
			timeline.Observe(Frame{Slot: slot, Partial: partial && i == 0})
			p.watched[slot] = !partial || i > 0
			for f := range series {
				if calls[f]>>i&1 == 1 {
					series[f].Add(timeline, 1)
					p.called[f][slot] = true
				}
			}
			slot++
		}
	}
	return timeline, series, p
}

func TestSeriesAgreesWithPlainHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		timeline, series, p := drawHistory(t)
		from := Slot(rapid.Int64Range(int64(timeline.Horizon()), int64(timeline.End())).Draw(t, "from"))
		var waits []Wait
		active, watched, idle := 0, 0, -1
		for slot := from; slot < timeline.End(); slot++ {
			if p.watched[slot] {
				watched++
			}
			switch {
			case p.called[0][slot]:
				if idle > 0 {
					waits = append(waits, Wait{slot, idle})
				}
				active, idle = active+1, 0
			case !p.watched[slot]:
				idle = -1
			case idle >= 0:
				idle++
			}
		}
		if got := series[0].Waits(nil, timeline, from); !slices.Equal(got, waits) {
			t.Fatalf("waits are %v, want %v", got, waits)
		}
		all := series[0].Waits(nil, timeline, timeline.Horizon())
		if got, want := series[0].RecentWaits(nil, timeline, 5), all[max(0, len(all)-5):]; !slices.Equal(got, want) {
			t.Fatalf("recent waits are %v, want %v", got, want)
		}
		if got := series[0].Active(from); got != active {
			t.Fatalf("%d active slots, want %d", got, active)
		}
		if got := timeline.WatchedSince(from); got != watched {
			t.Fatalf("%d watched slots, want %d", got, watched)
		}
		if got := timeline.WatchedSince(timeline.Back(watched)); got != watched {
			t.Fatalf("going back %d watched slots went back %d", watched, got)
		}
	})
}

func TestCoOccurrenceAgreesWithPlainHistory(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		timeline, series, p := drawHistory(t)
		lag := rapid.IntRange(0, 10).Draw(t, "lag")
		from := timeline.Horizon() + Slot(lag)
		var want Overlap
		for slot := from; slot < timeline.End(); slot++ {
			if !p.called[1][slot] {
				continue
			}
			announced := 0
			if p.called[0][slot-Slot(lag)] {
				announced = 1
			}
			want.Active, want.Announced = want.Active+1, want.Announced+announced
			if slot == from || !p.called[1][slot-1] {
				want.Runs, want.AnnouncedRuns = want.Runs+1, want.AnnouncedRuns+announced
			}
		}
		if got := CoOccurrence(&series[0], &series[1], lag, from); got != want {
			t.Fatalf("overlap is %+v, want %+v", got, want)
		}
	})
}
