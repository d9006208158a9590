package paging

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// setOf takes the numbers of pages, of which each process has 1<<20.
func setOf(pages []int) (set pageSet) {
	for _, page := range slices.Sorted(slices.Values(pages)) {
		set.add(chunkKey(1+page>>20, uint64(page%(1<<20))), 1<<(page%chunkPages))
	}
	return set
}

func pageRange(from, to int) (pages []int) {
	for page := from; page < to; page++ {
		pages = append(pages, page)
	}
	return pages
}

func drawPages(t *rapid.T, name string) (pages []int) {
	for _, start := range rapid.SliceOfN(rapid.IntRange(0, 1000), 0, 20).Draw(t, name) {
		start += rapid.IntRange(0, 2).Draw(t, "process") << 20
		pages = append(pages, pageRange(start, start+rapid.IntRange(1, 200).Draw(t, "length"))...)
	}
	return pages
}

func TestPageSetsAreSets(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		left, right := drawPages(t, "left"), drawPages(t, "right")
		inRight := map[int]bool{}
		for _, page := range right {
			inRight[page] = true
		}
		parts := map[bool][]int{}
		for _, page := range left {
			parts[inRight[page]] = append(parts[inRight[page]], page)
		}
		a, b := setOf(left), setOf(right)
		if !slices.Equal(a.union(b), setOf(slices.Concat(left, right))) || !slices.Equal(a.intersect(b), setOf(parts[true])) || !slices.Equal(a.minus(b), setOf(parts[false])) {
			t.Fatal("an operation differs from its model")
		}
		var covered []int
		for pid, own := range b.byProcess() {
			for step := range own.steps(10 * pageSize) {
				for _, run := range step.spans() {
					first := (pid-1)<<20 + int(int64(run.start)/pageSize)
					covered = append(covered, pageRange(first, first+int(int64(run.length)/pageSize))...)
				}
			}
		}
		if !slices.Equal(covered, slices.Sorted(maps.Keys(inRight))) || b.bytes() != int64(len(covered))*pageSize {
			t.Fatal("the spans do not cover each page once")
		}
	})
}

// preloadAndCall does to a working set what a preload and a call that needs these pages do.
func preloadAndCall(w *workingSet, needed pageSet) (missed int64) {
	missed = needed.minus(w.wanted()).bytes()
	mapped := w.certain()
	w.observe(mapped, layout{anonymous: mapped.union(needed)})
	return missed
}

func TestASteadyWorkingSetIsLearnedWhateverCameBefore(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		var w workingSet
		for range rapid.IntRange(0, 6).Draw(t, "earlier wakes") {
			preloadAndCall(&w, setOf(drawPages(t, "earlier")))
		}
		needed := setOf(drawPages(t, "needed"))
		for wake := range 5 * recheckEvery {
			if missed := preloadAndCall(&w, needed); missed > 0 && wake > 2*recheckEvery {
				t.Fatalf("wake %d missed %d bytes", wake, missed)
			}
		}
		if extra := w.wanted().minus(needed).minus(w.ahead).bytes(); extra > 0 {
			t.Fatalf("%d bytes that no call needs are still read", extra)
		}
	})
}

func TestOneCollectionDoesNotSpoilTheWorkingSet(t *testing.T) {
	heap := setOf(pageRange(0, 20000))
	rapid.Check(t, func(t *rapid.T) {
		var w workingSet
		needed := setOf(append(drawPages(t, "needed"), 7))
		for range rapid.IntRange(2, 12).Draw(t, "wakes") {
			preloadAndCall(&w, needed)
		}
		preloadAndCall(&w, heap.union(needed))
		if wanted := w.wanted(); wanted.bytes() > heap.bytes()/4 || len(needed.minus(wanted)) > 0 {
			t.Fatalf("it wants %d bytes, and needs %d", wanted.bytes(), needed.bytes())
		}
	})
}

func TestCallsThatReadAtRandomGetTheWholeRegionOnlyIfTheyReadMuch(t *testing.T) {
	const heap = 16000
	for _, reads := range []int{20, 4000, 16000} {
		var w workingSet
		random := rand.New(rand.NewPCG(1, 2))
		for wake := range 40 {
			var pages []int
			for range reads {
				pages = append(pages, random.IntN(heap))
			}
			needed := setOf(pages)
			missed := preloadAndCall(&w, needed)
			if wake > 2 && (reads > 20 && missed > needed.bytes()/20 || reads == 20 && w.wanted().bytes() > heap*pageSize/20) {
				t.Fatalf("%d reads, wake %d: missed %d of %d bytes, and wants %d", reads, wake, missed, needed.bytes(), w.wanted().bytes())
			}
		}
	}
}

// sleepADay runs a sleeper whose work, once in each period, reads some pages and dirties others.
func sleepADay(size int64, period time.Duration, reads, dirties pageSet) (written, meanResident int64, pageOuts int) {
	start := time.Unix(0, 0)
	s, allowed := newSleeper(start, size), newAllowance(size)
	var mapped, dirty pageSet
	var byteSeconds float64
	for now, work := start, start.Add(period); now.Sub(start) < 24*time.Hour; {
		for ; !work.After(now); work = work.Add(period) {
			mapped, dirty = reads.union(dirties), dirties
		}
		due, again := s.look(now, mapped.bytes(), func() time.Duration { return 0 })
		if due && allowed.open(now) {
			mapped = s.keep(now, mapped, nil)
			out := dirty.minus(mapped)
			dirty, written, pageOuts = dirty.intersect(mapped), written+out.bytes(), pageOuts+1
			allowed.spend(now, out.bytes())
			s.settled(now, mapped.bytes(), out)
		}
		byteSeconds += float64(mapped.bytes()) * again.Seconds()
		now = now.Add(again)
	}
	return written, int64(byteSeconds / (24 * time.Hour).Seconds()), pageOuts
}

func megabytes(from, to int) pageSet {
	return setOf(pageRange(from<<20/int(pageSize), to<<20/int(pageSize)))
}

func TestPeriodicWorkIsNotWrittenAgainAndAgain(t *testing.T) {
	for _, c := range []struct {
		name           string
		period         time.Duration
		reads, dirties pageSet
		most           int64
		mostPageOuts   int
	}{
		{"a collection", 2 * time.Minute, megabytes(0, 45), megabytes(0, 17), 21 << 20, 800},
		{"a health check", 2 * time.Second, megabytes(0, 6), megabytes(0, 2), 7 << 20, 400},
		{"an hourly job", time.Hour, megabytes(0, 60), megabytes(0, 10), 10 << 20, 100},
		{"work that needs it all", 5 * time.Second, megabytes(0, 60), megabytes(0, 30), 60 << 20, 300},
	} {
		written, resident, pageOuts := sleepADay(60<<20, c.period, c.reads, c.dirties)
		if written > 1e9 || resident > c.most || pageOuts > c.mostPageOuts {
			t.Errorf("%s: %d MiB written, %d MiB held, %d page-outs", c.name, written>>20, resident>>20, pageOuts)
		}
	}
}

func TestAPauseForLesserWorkDoesNotHoldACollection(t *testing.T) {
	const size = 100 << 20
	now, idle := time.Unix(1e9, 0), func() time.Duration { return 0 }
	s := newSleeper(now, size)
	// wait returns how long so much stays before it goes out again.
	wait := func(resident int64) time.Duration {
		began := now
		for due := false; !due; due, _ = s.look(now, resident, idle) {
			now = now.Add(shortestLook)
		}
		s.keep(now, nil, nil)
		s.settled(now, 0, nil)
		return now.Sub(began)
	}
	var lesser time.Duration
	for range 8 {
		lesser = wait(size * 2 / 5)
	}
	first := wait(size)
	var repeated time.Duration
	for range 7 {
		repeated = wait(size)
	}
	if lesser < time.Minute || first > 2*time.Second || repeated < time.Minute {
		t.Errorf("lesser work stays for %v, a collection for %v, and one that keeps coming for %v", lesser, first, repeated)
	}
}

func TestTrimsBackOffMoreWhereCallsPayForThem(t *testing.T) {
	trimsInAnHour := func(refaultsPerCall, growth int64) (trims int) {
		now := trimPoint{time: time.Unix(0, 0), resident: 100 << 20}
		trimmer := newTrimmer(now.time)
		for range 3600 {
			now = trimPoint{time: now.time.Add(time.Second), resident: min(now.resident+growth, 100<<20), refaults: now.refaults + refaultsPerCall, calls: now.calls + 1}
			if trimmer.due(now) {
				now.resident, trims = 10<<20, trims+1
				trimmer.last = now
			}
		}
		return trims
	}
	if steady, growing, suffering := trimsInAnHour(0, 0), trimsInAnHour(0, 1<<20), trimsInAnHour(100, 1<<20); steady != 1 || growing > 10 || suffering >= growing || suffering < 1 {
		t.Errorf("trims in an hour: %d if steady, %d if growing, %d if suffering", steady, growing, suffering)
	}
}

func TestNoDayWritesMoreThanTheBudget(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.Unix(0, 0)
		budget := writeBudget{perDay: 1000, start: now}
		written := map[time.Time]int64{}
		for range 100 {
			now = now.Add(time.Duration(rapid.IntRange(1, 300).Draw(t, "minutes")) * time.Minute)
			cost, expected := rapid.Int64Range(1, 400).Draw(t, "cost"), time.Duration(rapid.IntRange(0, 7200).Draw(t, "seconds"))*time.Second
			if budget.refusal(now, cost, expected) == "" {
				budget.spend(now, cost)
				written[now] = cost
			} else if budget.plenty(now) {
				t.Fatalf("refused with %d left", budget.left(now))
			}
			var day int64
			for when, bytes := range written {
				if now.Sub(when) <= 24*time.Hour {
					day += bytes
				}
			}
			if day > budget.perDay {
				t.Fatalf("%d written in a day", day)
			}
		}
		if budget.left(now.Add(26*time.Hour)) != budget.perDay {
			t.Fatal("the budget does not come back")
		}
	})
}

func TestSettingsTakeSizesAsPeopleWriteThem(t *testing.T) {
	for text, want := range map[string]Bytes{"0": 0, "50GiB": 50 << 30, " 50 gb ": 50 << 30, "50Gi": 50 << 30, "50": -1, "-1GiB": -1, "much": -1} {
		var settings Settings
		err := settings.SwapWritesPerDay.UnmarshalText([]byte(text))
		if err == nil {
			err = settings.Validate()
		}
		if (err != nil) != (want < 0) || err == nil && settings.SwapWritesPerDay != want {
			t.Errorf("%q gives %d, %v", text, settings.SwapWritesPerDay, err)
		}
	}
}

func TestDirtyPagesGoOutOnceTheWorkHasEnded(t *testing.T) {
	now, dirty, idleLoop := time.Unix(0, 0), megabytes(0, 20), megabytes(30, 31)
	s := newSleeper(now, 60<<20)
	settle := func(mapped pageSet) pageSet {
		now = now.Add(100 * time.Second)
		s.grown = now
		kept := s.keep(now, mapped, nil)
		s.settled(now, kept.bytes(), mapped.minus(kept))
		return kept
	}
	settle(dirty)
	if kept := settle(dirty); kept.bytes() != dirty.bytes() {
		t.Fatalf("%d bytes stay through the second collection", kept.bytes())
	}
	settle(dirty.union(idleLoop))
	if kept := settle(dirty.union(idleLoop)); len(kept) > 0 {
		t.Errorf("%d bytes stay, though only its idle loop runs", kept.bytes())
	}
}
