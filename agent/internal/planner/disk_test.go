package planner

import (
	"testing"
	"time"
)

// secondPlan is the first in which a function may be given back its rest.
func secondPlan(node Node, functions ...Function) Plan {
	now := time.Unix(1e9, 0)
	for at, order := range Make(now, node, functions).Orders {
		functions[at].Track = order.Track
	}
	return Make(now.Add(2*firstPause), node, functions)
}

func TestABusyDiskGetsNoWorkOnAGuess(t *testing.T) {
	halfOut := Reading{Held: 40 * mib, Whole: 80 * mib, Heap: 80 * mib, Swapped: 40 * mib, Left: 1 << 40}
	unlearned := Reading{Asleep: true, Whole: 80 * mib, Heap: 80 * mib, Swapped: 80 * mib, Left: 1 << 40}
	learned := unlearned
	learned.WorkingSet = 10 * mib
	for _, load := range []float64{0, mostLoad / 2, mostLoad, 2} {
		busy := load >= mostLoad
		predicted := func(r Reading) Order {
			node := Node{Free: []int64{1 << 40}, KeepWarm: true, Disk: true, Load: load}
			return secondPlan(node, Function{Reading: r, Wanted: true, Value: 1, Demand: 1, NextCall: time.Minute}).Orders[0]
		}
		if order := predicted(halfOut); (order.Move == Refill) == busy {
			t.Errorf("at a load of %v, an awake function gets the move %q", load, order.Move)
		}
		if order := predicted(unlearned); order.Load == busy || (order.Why == BusyDisk) != busy {
			t.Errorf("at a load of %v, a whole heap is preloaded: %t, because %q", load, order.Load, order.Why)
		}
		if order := predicted(learned); !order.Load {
			t.Errorf("at a load of %v, a working set is left for its caller to read, because %q", load, order.Why)
		}
	}
}

func TestABusyDiskIsNotWrittenToForRoomToSpare(t *testing.T) {
	f := Function{Reading: Reading{Held: 90 * mib, Whole: 150 * mib, Heap: 150 * mib, Swapped: 60 * mib}, Pools: []int{1}, Wanted: true, Value: 1, Demand: 1}
	for load, want := range map[float64]Move{0: Shrink, mostLoad: Stay} {
		node := Node{Free: []int64{1 << 40, 5 * mib}, KeepWarm: true, Disk: true, Load: load}
		if got := Make(time.Unix(1e9, 0), node, []Function{f}).Orders[0].Move; got != want {
			t.Errorf("at a load of %v the move is %q, and not %q", load, got, want)
		}
	}
}

func TestASleepMustBeWorthItsTimeOnTheDisk(t *testing.T) {
	for _, c := range []struct {
		wake, nextCall, lull time.Duration
		load                 float64
		sleeps               bool
	}{
		{50 * time.Millisecond, 3 * time.Second, 0, 0, true},
		{time.Second, 3 * time.Second, time.Hour, 0, false},
		{time.Second, 0, 3 * time.Second, 0, false},
		{time.Second, time.Minute, 0, 0, true},
		{time.Second, time.Minute, 0, 0.45, false},
		{time.Second, 0, 0, 0.45, true},
	} {
		idle := Function{Reading: Reading{Held: 80 * mib, Whole: 80 * mib, Heap: 80 * mib, Wake: c.wake}, NextCall: c.nextCall, Lull: c.lull}
		order := Make(time.Unix(1e9, 0), Node{Free: []int64{1 << 40}, Disk: true, Load: c.load}, []Function{idle}).Orders[0]
		if order.Load == c.sleeps || (order.Why == SlowDisk) == c.sleeps {
			t.Errorf("%+v: %+v", c, order)
		}
	}
}

func TestACallerFaultsForLongerBeforeAScatteredHeapIsRead(t *testing.T) {
	const pages = 64 * mib / page
	alarm := func(pieces int64) uint32 {
		f := Function{Reading: Reading{Asleep: true, Whole: 64 * mib, Heap: 64 * mib, Swapped: 64 * mib, Pieces: pieces}}
		return Make(time.Unix(1e9, 0), Node{Free: []int64{1 << 40}, Disk: true, Request: faultWork}, []Function{f}).Orders[0].Alarm
	}
	if inOrder, scattered := alarm(100), alarm(pages); inOrder != pages/alarmPages || scattered != pages/2 {
		t.Errorf("it rings after %d faults, and after %d when scattered", inOrder, scattered)
	}
}

func TestACallsFaultsCountHoweverManyLooksItLasts(t *testing.T) {
	const faults = 1000
	missesOver := func(looks int) float64 {
		now, track := time.Unix(1e9, 0), Track{}
		r := Reading{Held: 40 * mib, Whole: 80 * mib, Heap: 80 * mib, Swapped: 40 * mib}
		track.follow(now, Node{}, r)
		r.Calls++
		for look := 1; look <= looks; look++ {
			if r.Faults, r.Awaited = r.Faults+int64(faults/looks), look < looks; !r.Awaited {
				r.Answers++
			}
			track.follow(now.Add(time.Duration(look)*tick), Node{}, r)
		}
		return track.misses
	}
	if quick, slow := missesOver(1), missesOver(100); quick < faults || slow != quick {
		t.Errorf("a call is taken to miss %.0f pages, and %.0f on a slow disk", quick, slow)
	}
}

func TestOnABusyDiskStarvingCallersGetRoomAndThenTheirHeap(t *testing.T) {
	const read, plenty = 4 * time.Second, 1 << 40
	for name, c := range map[string]struct {
		load          float64
		waitFor       time.Duration
		swapped, left int64
		served        bool
	}{
		"callers starve":                     {1, time.Hour, 60 * mib, plenty, true},
		"nobody waits":                       {1, 0, 60 * mib, plenty, false},
		"the caller is answered in time":     {1, read, 60 * mib, plenty, false},
		"a long call faults on an idle disk": {0, time.Hour, 60 * mib, plenty, false},
		"its own limit has no room":          {1, time.Hour, 60 * mib, 50 * mib, false},
		"the node could never hold it":       {1, time.Hour, 200 * mib, plenty, false},
	} {
		whole := 40*mib + c.swapped
		functions := []Function{
			{Reading: Reading{Held: 40 * mib, Whole: whole, Heap: whole, Swapped: c.swapped, Pieces: 4000, Left: c.left, Calls: 1}, Wanted: true, Value: 1},
			{Reading: Reading{Held: 80 * mib, Whole: 80 * mib, Heap: 80 * mib, Huge: true}, Lingers: true, Value: 0.01},
		}
		node := Node{Free: []int64{20 * mib}, KeepWarm: true, Disk: true, Request: read / 4000, Load: c.load}
		var slept, reads int
		// No read brings anything, and yet the next must wait its turn again.
		for at := tick; at < 3*read; at += tick {
			functions[0].Faults, functions[0].Awaited = functions[0].Faults+5, at < c.waitFor
			orders := Make(time.Unix(1e9, 0).Add(at), node, functions).Orders
			functions[0].Track, functions[1].Track = orders[0].Track, orders[1].Track
			if idle := &functions[1]; !orders[1].Load && !idle.Asleep {
				slept, node.Free[0] = slept+1, node.Free[0]+idle.Held
				idle.Asleep, idle.Held, idle.Swapped = true, 0, idle.Held
			}
			if orders[0].Move == FetchHeap {
				reads++
			}
		}
		if slept != reads || (reads == 1) != c.served {
			t.Errorf("%s: its neighbour slept %d times, and its heap was read %d times", name, slept, reads)
		}
	}
}
