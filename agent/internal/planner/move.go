package planner

import "time"

// leeway is what the node allows one function.
type leeway struct {
	// grant is what it may hold, and mayRead what fits both the room and its own limit now.
	grant, mayRead int64
	// trim takes its rest even where its grant covers that.
	trim bool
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
	storm := t.faultLooks >= stormLooks && (t.faultRun >= stormFaults || t.faultRun >= urgentFaults && (checked || f.Exiting))
	switch missing := min(leeway.grant-f.Held, f.Left); {
	case f.Untouched || f.Moving:
	case showing && t.unshown && missing+f.Unmapped > slack && missing <= leeway.mayRead:
		order.Move, read, t.unshown = ShowHeap, max(0, missing), false
	case f.Unfetched && !f.Asleep && missing > slack && missing <= leeway.mayRead:
		order.Move, read = FetchWorkingSet, missing
	case storm && node.Disk && f.Swapped > slack && f.Swapped <= leeway.mayRead:
		order.Move, read, t.faultLooks, t.faultRun, t.calm = FetchHeap, f.Swapped, 0, 0, now.Add(2*settle)
		t.bound().lengthen(now, stormPauses)
	case f.Exiting || showing && !order.Pressed || !f.Asleep && !order.Load && !f.InUse:
		// The last of these is about to fall asleep.
	default:
		if move, target := f.shrink(now, node, leeway, order.Pressed); move != Stay && t.take(now, move, target) {
			order.Move, order.Bytes = move, target
		}
	}
	order.Track = *t
	return read
}

// shrink returns how to take memory now, and down to what size.
func (f *Function) shrink(now time.Time, node Node, leeway leeway, pressed bool) (Move, int64) {
	t := &f.Track
	bound, checked, least := t.bound(), t.isChecked(now), f.Fixed
	if !f.Asleep {
		least += f.WorkingSet
	}
	known, over := max(least, bound.bytes), pressed && f.Held-leeway.grant > slack
	regrown, unobserved := f.Held-known > max(slack, known/8), f.Asleep && !checked
	affordable := t.paid.Sub(now) <= timeToEarn(2*f.Whole) && node.thrift() < 1
	step, after := Shrink, f.afterStep(f.Held, 2*max(f.Whole, f.Held))
	if heap := f.heapInRAM(); checked && max(heap-bound.heap, f.Unmapped) > 2*slack {
		// The kernel takes its share of the files however much they are used, as by a check's program.
		step, after = ShrinkHeap, f.afterStep(heap, f.Heap)
	}
	switch {
	case over && !checked:
		return Shrink, max(leeway.grant, f.Held-share(f.Held, longestStride))
	case !t.tried(now):
		// Steps that are further apart than a health check leave its pages to the LRU.
	case over:
		return step, max(leeway.grant, after)
	case now.Before(t.calm) || !f.Asleep && (!leeway.trim || f.Huge || node.thrift() > 0):
	case regrown && unobserved && !affordable:
		return DropClean, known
	case !affordable:
	case regrown && unobserved:
		return Shrink, known
	case regrown:
		return step, max(known, after)
	case f.Held-least <= slack || now.Before(bound.until):
	case unobserved:
		return Shrink, (least + f.Held) / 2
	default:
		return step, max(least, after)
	}
	return Stay, 0
}

// afterStep takes from a part of what is held. The stride shortens as that part becomes a small share
// of its whole, where more of what is taken is in use. What a bulk read left unused goes sooner.
func (f *Function) afterStep(part, whole int64) int64 {
	return f.Held - max(primer, share(f.Unmapped, unusedStride), share(part, min(f.Track.stride, float64(part)/float64(max(1, whole)))))
}
