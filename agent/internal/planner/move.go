package planner

import (
	"cmp"
	"time"
)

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
		t.bounds()[heap].bytes = cmp.Or(t.bounds()[heap].bytes, f.heapInRAM())
	case f.Exiting || showing && !order.Pressed || !f.Asleep && !order.Load && !f.InUse:
		// The last of these is about to fall asleep.
	default:
		switch next := f.shrink(now, node, leeway, order.Pressed); {
		case next.move == Stay:
		case f.ReadWhole && (checked || !order.Pressed):
			if order.Move, t.stride = DropUnused, 0; f.Unmapped > share(f.Heap, unusedShare) {
				t.bounds()[t.step.part].lengthen(now, stormPauses)
			}
		case t.take(now, next):
			order.Move, order.Bytes = next.move, next.target
		}
	}
	order.Track = *t
	return read
}

// shrink returns how to take memory now.
func (f *Function) shrink(now time.Time, node Node, leeway leeway, pressed bool) step {
	t := &f.Track
	bound, checked, least := t.bounds()[all], t.isChecked(now), f.Fixed
	if !f.Asleep {
		least += f.WorkingSet
	}
	known, over := max(least, bound.bytes), pressed && f.Held-leeway.grant > slack
	regrown, unobserved := f.Held-known > max(slack, share(known, regrownShare)), f.Asleep && !checked
	affordable := t.paid.Sub(now) <= timeToEarn(2*f.Whole) && node.thrift() < 1
	switch {
	case over && !checked:
		return step{move: Shrink, target: max(leeway.grant, f.Held-share(f.Held, longestStride))}
	case !t.tried(now):
		// Steps that are further apart than a health check leave its pages to the LRU.
	case over:
		return f.longestStep(now, leeway.grant, 0)
	case now.Before(t.calm) || !f.Asleep && (!leeway.trim || f.Huge || node.thrift() > 0):
	case regrown && unobserved && !affordable:
		return step{move: DropClean, target: known}
	case !affordable || f.Held-least <= slack:
	case !unobserved:
		return f.longestStep(now, least, regrownShare)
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
	parts, most := []part{all}, int64(0)
	if f.Track.isChecked(now) {
		parts = []part{heap, files}
	}
	for _, part := range parts {
		bound, size := f.Track.bounds()[part], f.sizes()[part]
		whole := [...]int64{all: 2 * max(f.Whole, f.Held), heap: f.Heap, files: 2 * (f.Whole - f.Heap)}[part]
		bytes := max(primer, share(size, min(f.Track.stride, float64(size)/float64(max(1, whole)))))
		if size-bound.bytes > max(slack, share(bound.bytes, tolerated)) {
			bytes = min(bytes, size-bound.bytes)
		} else if now.Before(bound.until) || size <= slack {
			continue
		}
		if bytes > most {
			most, longest = bytes, step{move: [...]Move{all: Shrink, heap: ShrinkHeap, files: Shrink}[part], part: part, target: max(least, f.Held-bytes)}
		}
	}
	return longest
}
