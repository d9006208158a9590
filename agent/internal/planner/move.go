package planner

import (
	"cmp"
	"time"
)

// leeway is what the node allows one function.
type leeway struct {
	// grant is what it may hold, and mayRead what fits both the room and its own limit now.
	grant, mayRead int64
}

// move completes the function's order, and returns the bytes that this reads.
func (f *Function) move(now time.Time, node Node, leeway leeway, order *Order) (read int64) {
	t := &f.Track
	checked, showing := t.isChecked(now), now.Before(t.showUntil)
	if order.Asleep = f.Asleep; showing || f.Exiting || checked {
		order.AsleepBytes = f.Held
	}
	if showing && !f.Untouched && order.Why == "" {
		order.Why = IsGrowing
	}
	if node.Disk && !f.Untouched {
		order.Alarm = uint32(t.alarm(node))
	}
	storm := t.faultLooks >= stormLooks && (t.faultRun >= max(stormFaults, t.alarm(node)) || t.faultRun >= urgentFaults && (checked || f.Exiting))
	switch missing := min(leeway.grant-f.Held, f.Left); {
	case f.Untouched || f.Moving:
	case showing && !now.Before(t.readAgain) && missing+f.Unmapped > slack && missing <= leeway.mayRead:
		order.Move, read, t.readAgain = ShowHeap, max(0, missing), now.Add(firstPause)
	case f.Unfetched && !f.Asleep && !now.Before(t.readAgain) && missing > slack && missing <= leeway.mayRead:
		order.Move, read, t.readAgain = FetchWorkingSet, missing, now.Add(firstPause)
	case (storm || t.isStarving(node)) && node.Disk && f.Swapped > slack && f.Swapped <= leeway.mayRead:
		order.Move, read, t.faultLooks, t.faultRun, t.starved, t.calm = FetchHeap, f.Swapped, 0, 0, 0, now.Add(2*settle)
		t.bounds()[heap].bytes = cmp.Or(t.bounds()[heap].bytes, f.heapInRAM())
	case f.missesRest(now, node) && !order.Pressed && f.Swapped <= min(missing, leeway.mayRead):
		if order.Move, read, t.stepped = Refill, f.Swapped, now; !node.Disk {
			order.Move = ShowHeap
		}
	case f.Exiting || showing && !order.Pressed || !f.Asleep && !order.Load && !f.InUse:
		// The last of these is about to fall asleep.
	case f.ReadWhole && !f.Asleep && !node.KeepWarm && !f.Huge && t.tried(now) && !now.Before(t.calm):
		order.Move, t.stride = DropUnused, 0
	default:
		switch next := f.shrink(now, node, leeway, order.Pressed); {
		case next.move == Stay:
		case f.ReadWhole && (checked || !order.Pressed || !f.Asleep && !f.Huge && f.Unmapped > worthAStep):
			if order.Move, t.stride = DropUnused, 0; f.Unmapped > share(f.Heap, unusedShare) {
				// A read of the heap says nothing of the files.
				t.bounds()[min(t.step.part, heap)].lengthen(now, stormPauses)
			}
		case t.take(now, next):
			order.Move, order.Bytes = next.move, next.target
		}
	}
	order.Track = *t
	return read
}

// isSettled is true of a sleeper that nobody checks, and that has no leak to be shown.
func (f *Function) isSettled(now time.Time) bool {
	t := &f.Track
	return f.Asleep && !f.Exiting && now.Sub(t.fell) > blame && now.Sub(t.checked) > longestGap && now.Sub(t.showUntil) > showFor
}

// missesRest tells whether its rest is worth reading back, by the faults so far and those of the next call.
// With no call to go by, a predicted one gets everything, as in a sleeper's first preload.
func (f *Function) missesRest(now time.Time, node Node) bool {
	t := &f.Track
	missed := t.missed+int64(t.misses) >= t.faultsWorth(node, slowAlarmPages) || f.Answers == 0 && f.NextCall > 0
	return missed && node.leisure() > 0 && node.KeepWarm && f.Wanted && !f.Asleep && !f.Untouched && f.Swapped > share(f.Whole, firstStride) && now.Sub(t.stepped) > firstPause
}

// shrink returns how to take memory now.
func (f *Function) shrink(now time.Time, node Node, leeway leeway, pressed bool) step {
	t := &f.Track
	bound, checked, least := t.bounds()[all], t.isChecked(now), f.Fixed
	if !f.Asleep {
		least += f.WorkingSet
	} else {
		least += f.Spared
	}
	known, over := max(least, bound.bytes), pressed && f.Held-leeway.grant > slack
	regrown, unobserved := f.Held-known > max(slack, share(known, regrownShare)), f.Asleep && !checked
	affordable := t.paid.Sub(now) <= timeToEarn(2*f.Whole) && node.thrift() < 1
	switch {
	case over && !checked && (!unobserved || f.Held-leeway.grant > 4*slack):
		return step{move: Shrink, target: max(leeway.grant, f.Held-share(f.Held, longestStride))}
	case !t.tried(now):
		// Steps that are further apart than a health check leave its pages to the LRU.
	case over && checked:
		return f.longestStep(now, leeway.grant, 0)
	case now.Before(t.calm) || t.awaitsCall() || !f.Asleep && (node.KeepWarm || f.Huge || node.thrift() > 0):
	case regrown && unobserved && !affordable:
		return step{move: DropClean, target: known}
	case !affordable || f.Held-least <= slack || !f.Asleep && f.WorkingSet > 0 && f.Held-least < worthAStep:
	case !unobserved:
		return f.longestStep(now, least, regrownShare)
	case f.Held-least < worthAStep && (node.KeepWarm || now.Sub(t.fell) > blame) && now.Sub(t.stepped) < max(longestPause, t.stepped.Sub(t.fell)):
	case f.Spared > 0:
		if regrown && f.Held-known > worthAStep {
			return step{move: Empty, target: known}
		}
	case regrown:
		return step{move: Shrink, target: known}
	case !now.Before(bound.until):
		return step{move: Shrink, target: (least + f.Held) / 2}
	}
	return step{}
}

// longestStep takes from the part that has the most to give. The stride shortens as a part becomes a
// small share of its whole, where more of what is taken is in use.
func (f *Function) longestStep(now time.Time, least int64, tolerated float64) (longest step) {
	most, moves := int64(0), [...]Move{all: Shrink, heap: ShrinkHeap, files: Shrink}
	if f.Asleep && now.Sub(f.Track.chored) > longestGap {
		// No program runs for its checks, so they need nothing of one that it does not map.
		moves[files] = ShrinkFiles
	}
	for part := range partCount {
		if (part == all) == f.Track.isChecked(now) {
			continue
		}
		bound, size := f.Track.bounds()[part], f.sizes()[part]
		whole := [...]int64{all: 2 * max(f.Whole, f.Held), heap: f.Heap, files: 2 * (f.Whole - f.Heap)}[part]
		bytes := max(primer, share(size, min(f.Track.stride, float64(size)/float64(max(1, whole)))))
		if size-bound.bytes > max(slack, share(bound.bytes, tolerated)) {
			bytes = min(bytes, size-bound.bytes)
		} else if bound.holds(now, f.Reading) || size <= slack {
			continue
		}
		if bytes > most {
			most, longest = bytes, step{move: moves[part], part: part, target: max(least, f.Held-bytes)}
		}
	}
	return longest
}
