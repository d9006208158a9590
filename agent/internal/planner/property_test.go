package planner

import (
	"errors"
	"flag"
	"reflect"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// The properties are seeded, so that a run repeats. -rapid.seed=0 explores.
func init() { _ = errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", "200")) }

func drawMiB(t *rapid.T, most int64, name string) int64 {
	return rapid.Int64Range(0, most).Draw(t, name) * mib
}

func rarely(t *rapid.T, name string) bool { return rapid.IntRange(0, 5).Draw(t, name) == 5 }

func TestAllotmentsFitAndGoByWorth(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		room := []int64{drawMiB(t, 600, "node"), drawMiB(t, 300, "cgroup")}
		claims := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) Claim {
			c := Claim{Floor: drawMiB(t, 10, "floor"), Value: rapid.Float64Range(0, 1).Draw(t, "value"), Firm: rarely(t, "firm"), Urgent: rarely(t, "urgent")}
			c.RestValue = rapid.Float64Range(0, 1).Draw(t, "value of the rest")
			c.WorkingSet = c.Floor + drawMiB(t, 50, "working set")
			if c.Whole = c.WorkingSet + drawMiB(t, 100, "rest"); rapid.Bool().Draw(t, "in the cgroup") {
				c.Pools = []int{1}
			}
			return c
		}), 0, 12).Draw(t, "claims")
		grants := Allot(room, claims)
		var owed, needed, given [2]int64
		for at, c := range claims {
			least := map[bool]int64{false: c.Floor, true: c.WorkingSet}
			if g := grants[at]; g.Bytes < least[g.Fits] || g.Bytes > c.Whole || c.Firm && !g.Fits || !g.Fits && g.Bytes != c.Floor {
				t.Fatalf("%+v got %+v", c, g)
			}
			for pool := range c.pools {
				owed[pool], needed[pool], given[pool] = owed[pool]+least[c.Firm], needed[pool]+least[grants[at].Fits], given[pool]+grants[at].Bytes
			}
		}
		for pool := range room {
			if given[pool] > max(room[pool], owed[pool]) {
				t.Fatalf("pool %d gives %d of %d", pool, given[pool], room[pool])
			}
		}
		for at, c := range claims {
			// taken leaves out the rests that are worth less than its working set.
			taken, fits := needed, true
			for other, o := range claims {
				if rest := grants[other].Bytes - o.WorkingSet; rest > 0 && (o.Urgent || o.RestValue/float64(o.Whole-o.WorkingSet) >= c.Value/float64(max(1, c.WorkingSet-c.Floor))) {
					for pool := range o.pools {
						taken[pool] += rest
					}
				}
			}
			for pool := range c.pools {
				fits = fits && taken[pool]+c.WorkingSet-c.Floor <= room[pool]
			}
			if !grants[at].Fits && fits {
				t.Fatalf("%+v gave way to a rest that is worth less", c)
			}
		}
	})
}

// drift changes a function in any way, likely or not.
func drift(t *rapid.T, f *Function) {
	f.Whole = 20*mib + drawMiB(t, 100, "whole")
	f.Held = min(f.Whole, drawMiB(t, 120, "held"))
	f.Fixed, f.Heap, f.Swapped = min(f.Held, drawMiB(t, 8, "fixed")), f.Whole, f.Whole-f.Held
	f.WorkingSet, f.Left, f.Value = drawMiB(t, 30, "working set"), drawMiB(t, 200, "left"), rapid.Float64Range(0, 1).Draw(t, "value")
	f.Calls += uint64(rapid.IntRange(0, 1).Draw(t, "calls"))
	f.Probes += uint64(rapid.IntRange(0, 1).Draw(t, "probes"))
	f.Faults += rapid.SampledFrom([]int64{0, 0, 2000, 2000}).Draw(t, "faults")
	f.Asleep, f.Wanted = f.Asleep != rarely(t, "sleeps or wakes"), rapid.Bool().Draw(t, "wanted")
	f.Moving, f.Unfetched, f.Huge, f.Lingers = rarely(t, "moving"), rarely(t, "unfetched"), rarely(t, "huge"), rarely(t, "lingers")
	f.Untouched, f.InUse, f.Exiting = rarely(t, "untouched"), rarely(t, "in use"), rarely(t, "exiting")
	f.ReadWhole = rarely(t, "read whole")
}

func TestEveryPlanKeepsItsPromises(t *testing.T) {
	met := map[Move]int{}
	rapid.Check(t, func(t *rapid.T) {
		now, functions := time.Unix(1e9, 0), make([]Function, rapid.IntRange(1, 4).Draw(t, "functions"))
		for range 20 {
			now = now.Add(rapid.SampledFrom([]time.Duration{tick, time.Second, time.Minute}).Draw(t, "pause"))
			node := Node{Free: []int64{drawMiB(t, 300, "free") - 100*mib}, KeepWarm: rapid.Bool().Draw(t, "keep warm"), Disk: true}
			for at := range functions {
				drift(t, &functions[at])
			}
			given := slices.Clone(functions)
			plan := Make(now, node, functions)
			if !reflect.DeepEqual(given, functions) || !reflect.DeepEqual(plan, Make(now, node, functions)) {
				t.Fatal("the planner is not pure")
			}
			var bulk int64
			for at, order := range plan.Orders {
				f, takes := &functions[at], order.Move == Shrink || order.Move == ShrinkHeap || order.Move == ShrinkFiles || order.Move == DropClean
				if met[order.Move]++; order.Move == FetchHeap {
					bulk += f.Swapped
				}
				for promise, broken := range map[string]bool{
					"what is untouched or moving gets no order":  (f.Untouched || f.Moving) && order.Move != Stay,
					"nothing is taken from one that exits":       f.Exiting && (takes || order.Move == DropUnused || order.AsleepBytes < f.Held),
					"a shrink takes something, and not too much": takes && (order.Bytes >= f.Held || order.Bytes < f.Fixed && !f.Stops),
					"huge pages stay while there is room":        (takes || order.Move == DropUnused) && f.Huge && !f.Asleep && !order.Pressed,
					"a bulk read is undone before any step":      takes && f.ReadWhole && !order.Pressed,
					"only a wish loads a sleeper":                f.Asleep && order.Load && !f.Wanted,
					"what is wanted and in use stays":            f.Wanted && f.InUse && !f.Asleep && !order.Load,
					"a wish is refused with a reason":            f.Wanted && !order.Load && order.Why != NoRoom,
					"a bulk read fits the function's limit":      order.Move == FetchHeap && f.Swapped > f.Left,
					"reads need room":                            slices.Contains([]Move{FetchWorkingSet, FetchHeap, Refill, ShowHeap}, order.Move) && (node.Free[0] <= 0 || bulk > node.Free[0]),
				} {
					if broken {
						t.Fatalf("broken: %s\n%+v\n%+v", promise, f.Reading, order)
					}
				}
				f.Track = order.Track
			}
		}
	})
	for _, move := range []Move{Shrink, DropUnused, FetchWorkingSet, FetchHeap, ShowHeap} {
		if met[move] < 10 {
			t.Errorf("move %q was met only %d times", move, met[move])
		}
	}
}

func TestWritesAreSparedAsTheBudgetRunsOut(t *testing.T) {
	for _, c := range []struct {
		left     int64
		nextCall time.Duration
		why      Reason
	}{{1000, time.Minute, ""}, {300, time.Minute, ShortNap}, {300, time.Hour, ""}, {300, 0, ""}, {50, 0, NoWrites}} {
		idle := Function{Reading: Reading{Held: 80 * mib, Whole: 80 * mib, Heap: 80 * mib}, NextCall: c.nextCall}
		order := Make(time.Unix(1e9, 0), Node{Free: []int64{1 << 40}, WriteBudget: 1000 * mib, WritesLeft: c.left * mib}, []Function{idle}).Orders[0]
		if order.Why != c.why || order.Load != (c.why != "") {
			t.Errorf("%+v: %+v", c, order)
		}
	}
}

func TestALeakIsShownItsSizeBeforeItHasGrownByAThird(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f := Function{Reading: Reading{Asleep: rapid.Bool().Draw(t, "asleep"), Heap: 60 * mib, Held: 60 * mib, Left: 1 << 40}}
		leak, seen := rapid.Int64Range(200<<10, 2*mib).Draw(t, "leak"), f.Heap
		f.Wanted = !f.Asleep
		for now := time.Unix(1e9, 0); f.Heap < 200*mib; now = now.Add(10 * time.Second) {
			if rapid.IntRange(0, 3).Draw(t, "a bulk read") == 0 {
				f.Unmapped, f.Held = f.Unmapped+f.Heap-f.Held, f.Heap
			}
			f.Heap, f.Held, f.Calls = f.Heap+leak, f.Held+leak, f.Calls+uint64(map[bool]int{false: 1}[f.Asleep])
			f.Whole, f.Swapped = f.Heap, f.Heap-f.Held
			order := Make(now, Node{Free: []int64{1 << 40}, Disk: true}, []Function{f}).Orders[0]
			switch f.Track = order.Track; order.Move {
			case Shrink:
				f.Held, f.Unmapped = order.Bytes, max(0, f.Unmapped-(f.Held-order.Bytes))
			case ShowHeap:
				// A wake or an alarm may come between an order and its doing.
				if rapid.Bool().Draw(t, "lost") {
					order = Make(now.Add(firstPause), Node{Free: []int64{1 << 40}, Disk: true}, []Function{f}).Orders[0]
				}
				if f.Track = order.Track; order.Move == ShowHeap {
					f.Held, f.Unmapped = f.Heap, 0
				}
			}
			if seen = max(seen, f.Held-f.Unmapped); f.Heap > seen*4/3 {
				t.Fatalf("it has %d MiB, and has seen %d", f.Heap/mib, seen/mib)
			}
		}
	})
}

// Its compiler and its collector fault in the heap at any size, which says nothing of its files.
func TestHarmInTheHeapDoesNotHoldUpTheFiles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		heapSize, fileSize := 40*mib+drawMiB(t, 200, "heap"), 20*mib+drawMiB(t, 60, "files")
		f, now := Function{Reading: Reading{Asleep: true, Held: heapSize + fileSize, Whole: heapSize + fileSize, Heap: heapSize, Left: 1 << 40}}, time.Unix(1e9, 0)
		for check := range 60 {
			now, f.Probes, f.Moving = now.Add(2*time.Second), f.Probes+1, check < leastChecks
			order := Make(now, Node{Free: []int64{1 << 40}}, []Function{f}).Orders[0]
			switch f.Track = order.Track; order.Move {
			case ShrinkHeap:
				f.Faults += 1000
			case ShrinkFiles:
				f.Held = order.Bytes
			}
			f.Track = Make(now.Add(tick), Node{Free: []int64{1 << 40}}, []Function{f}).Orders[0].Track
		}
		if left := f.Held - heapSize; left > fileSize/4 {
			t.Fatalf("it has %d of %d bytes of files", left, fileSize)
		}
	})
}

// A kubelet restarts a pod at its third failed probe.
func TestACheckedSleepersHeapIsReadWithinTwoSecondsOfACollectionAndNeverForItsFiles(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		f, now := Function{Reading: Reading{Asleep: true, Held: 20 * mib, Fixed: 20 * mib, Whole: 300 * mib, Heap: 300 * mib, Swapped: 280 * mib, Left: 1 << 40}}, time.Unix(1e9, 0)
		look := func() Plan {
			plan := Make(now, Node{Free: []int64{1 << 40}, Disk: true}, []Function{f})
			f.Track = plan.Orders[0].Track
			return plan
		}
		for range 2 * leastChecks {
			now, f.Probes = now.Add(2*time.Second), f.Probes+1
			look()
		}
		perSecond, onSwap := rapid.Int64Range(60, 20000).Draw(t, "faults a second"), rapid.Bool().Draw(t, "on swap")
		began, read := now, false
		for pause := time.Second; now.Sub(began) < 2*time.Second && !read; {
			faults := perSecond * int64(pause) / int64(time.Second)
			if now, f.Faults = now.Add(pause), f.Faults+faults; onSwap {
				f.Swapped -= faults * page
			}
			plan := look()
			pause, read = map[bool]time.Duration{true: tick, false: time.Second}[plan.Hurry], plan.Orders[0].Move == FetchHeap
		}
		if read != onSwap {
			t.Fatalf("read in bulk: %t", read)
		}
	})
}

func TestARestComesBackOnlyIfCallsMissItAndThereIsRoom(t *testing.T) {
	for _, c := range []struct {
		misses, free       int64
		keepWarm, refilled bool
	}{{15, 1 << 40, true, true}, {0, 1 << 40, true, false}, {15, 30 * mib, true, false}, {15, 1 << 40, false, false}} {
		f := Function{Reading: Reading{Asleep: true, Held: 20 * mib, Whole: 80 * mib, Heap: 80 * mib, Swapped: 60 * mib, WorkingSet: 20 * mib, Left: 1 << 40}, Wanted: true, Value: 0.1, Demand: 1e-3}
		refilled, now := false, time.Unix(1e9, 0)
		for range 60 {
			order := Make(now, Node{Free: []int64{c.free}, Disk: true, KeepWarm: c.keepWarm}, []Function{f}).Orders[0]
			now, f.Track, f.Asleep, refilled = now.Add(time.Second), order.Track, false, refilled || order.Move == Refill
			f.Calls, f.Answers, f.Faults = f.Calls+1, f.Answers+1, f.Faults+c.misses
		}
		if refilled != c.refilled {
			t.Errorf("%+v: refilled is %t", c, refilled)
		}
	}
}

func TestAFirstPredictedCallFindsWhatTheKernelTook(t *testing.T) {
	for _, c := range []struct {
		nextCall time.Duration
		answers  uint64
		free     int64
		refilled bool
	}{{time.Second, 0, 1 << 40, true}, {0, 0, 1 << 40, false}, {time.Second, 1, 1 << 40, false}, {time.Second, 0, 30 * mib, false}} {
		f := Function{Wanted: true, NextCall: c.nextCall, Value: 0.1, Demand: 1}
		f.Reading = Reading{Held: 20 * mib, Whole: 80 * mib, Heap: 80 * mib, Swapped: 60 * mib, Pieces: 8000, Left: 1 << 40, Calls: c.answers, Answers: c.answers}
		node, now := Node{Free: []int64{c.free}, Disk: true, KeepWarm: true}, time.Unix(1e9, 0)
		f.Track = Make(now, node, []Function{f}).Orders[0].Track
		if order := Make(now.Add(time.Minute), node, []Function{f}).Orders[0]; (order.Move == Refill) != c.refilled {
			t.Errorf("%+v: got the move %q", c, order.Move)
		}
	}
}

func TestKeepWarmLeavesAnEmptiedSleeperItsLastFewPages(t *testing.T) {
	for keepWarm, want := range map[bool]Move{false: Shrink, true: Stay} {
		f := Function{Reading: Reading{Asleep: true, Held: 5 * mib, Whole: 80 * mib, Heap: 80 * mib, Swapped: 76 * mib, Left: 1 << 40}}
		node := Node{Free: []int64{1 << 40}, Disk: true, KeepWarm: keepWarm}
		if order := Make(time.Unix(1e9, 0), node, []Function{f}).Orders[0]; order.Move != want {
			t.Errorf("with keep_warm %t: got the move %q, want %q", keepWarm, order.Move, want)
		}
	}
}
