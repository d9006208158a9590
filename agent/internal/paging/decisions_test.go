package paging

import (
	"maps"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

func setOf(pages []int) (set pageSet) {
	for _, page := range slices.Sorted(slices.Values(pages)) {
		set.add(object(0).page(uint64(page)))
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
		start += rapid.IntRange(0, 2).Draw(t, "region") << 20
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
		for _, run := range b.spans(0) {
			first := int(int64(run.start) / pageSize)
			covered = append(covered, pageRange(first, first+int(int64(run.length)/pageSize))...)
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
	w.observe(mapped, mapped.union(needed))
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
		if extra := w.wanted().minus(needed).bytes(); extra > 0 {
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

func TestNoDayWritesMoreThanTheBudget(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		now := time.Unix(0, 0)
		budget := writeBudget{perDay: 1000, start: now}
		written := map[time.Time]int64{}
		for range 100 {
			now = now.Add(time.Duration(rapid.IntRange(1, 300).Draw(t, "minutes")) * time.Minute)
			if cost := rapid.Int64Range(1, 400).Draw(t, "cost"); cost <= budget.left(now) {
				budget.spend(now, cost)
				written[now] = cost
			}
			var day, longer int64
			for when, bytes := range written {
				if now.Sub(when) <= 24*time.Hour {
					day += bytes
				}
				if now.Sub(when) <= 25*time.Hour {
					longer += bytes
				}
			}
			if day > budget.perDay || budget.left(now) < budget.perDay-longer {
				t.Fatalf("%d written in a day, and %d left", day, budget.left(now))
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
