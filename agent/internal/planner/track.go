package planner

import "time"

// Track is what the planner remembers of a replica. It is a value, and its zero is ready.
type Track struct {
	last   Reading
	looked time.Time
	// floor is where harm showed while it slept, and need where it did in this time awake.
	floor, need [partCount]bound
	// awakeBytes is the best guess at its floor and working set together.
	awakeBytes int64
	// misses is the faults of a call while much of its rest is out, and missed all since its rest was
	// last in or taken. mostSwapped has had a copy in swap.
	misses              float64
	missed, mostSwapped int64
	// unanswered is the faults of the calls under way, which on a slow disk last for many looks.
	unanswered int64
	// starved is how long its callers have waited for faults on a busy disk since its memory was last
	// moved, less the time in which none waited. The last fault was seen at faulted.
	starved time.Duration
	faulted time.Time
	// pieces follows the reading's when that rises or halves, so that the alarm is not set anew at each fault.
	pieces int64
	// bulk is set from a bulk read until that has been undone, and answersBefore is the count as it came.
	bulk          bool
	answersBefore uint64

	// fell is when it last fell asleep, and stepped when memory was last taken or its rest read back.
	fell, stepped time.Time
	step          step
	stride        float64
	vain          int
	// paid is when all that it has written will have been earned.
	paid time.Time

	// checks counts those in a row. The last was at checked, gap after the one before.
	checks  int
	checked time.Time
	gap     time.Duration
	// chored is when it last had a chore in this sleep.
	chored time.Time

	// faultLooks counts the looks since the last that found it unhindered, and faultRun the faults on
	// swap in that time. A bulk read would not end those on files.
	faultLooks int
	faultRun   int64
	// calm is when the work that faulted is taken to be over.
	calm time.Time

	// shown is the largest heap that it has been seen with whole, and within when it was last near that.
	shown             int64
	within, showUntil time.Time
	grew              bool
	// A read may be lost to a wake, or lack room, so it is ordered again from readAgain on.
	readAgain time.Time
}

// part is what a step takes from. The kernel takes its share of the files however much they are used,
// as by a check's program, so a function with a health check gives up its heap and its files apart.
type part int

const (
	all part = iota
	heap
	files
	partCount
)

// bound is a size below which nothing is taken of a part until a time.
type bound struct {
	bytes int64
	until time.Time
	// pause was last set for harm at harmed bytes, after so many calls.
	pause  time.Duration
	harmed int64
	calls  uint64
}

// step is a shrink. The last is kept for as long as harm can be put down to it.
type step struct {
	move   Move
	part   part
	target int64
	from   Reading
	// began is zero for no step. done is when it was first seen over, and uses the count then.
	began, done time.Time
	uses        uint64
}

func (r Reading) uses() uint64 { return r.Calls + r.Probes + r.Chores }

// workingSet is what it holds with only that in RAM, or a guess.
func (r Reading) workingSet() int64 {
	if r.WorkingSet > 0 {
		return r.Fixed + r.WorkingSet
	}
	return share(r.Whole, guessedShare)
}

func (r Reading) heapInRAM() int64 { return r.Heap - r.Swapped }

func (r Reading) sizes() [partCount]int64 {
	return [...]int64{all: r.Held, heap: r.heapInRAM(), files: r.Held - r.heapInRAM()}
}

// harmedSince tells whether the function has had to wait for its memory since an earlier reading.
func (r Reading) harmedSince(from Reading, elapsed time.Duration, freed int64) bool {
	faults, answers := r.Faults-from.Faults, time.Duration(r.Answers-from.Answers)
	slower := answers > 0 && from.Answers > 0 && (r.Waited-from.Waited)/answers > 2*from.Waited/time.Duration(from.Answers)+waitNoise
	stalled := float64(r.Stalled-from.Stalled) > stalledShare*float64(max(elapsed, settle))
	return faults > harmlessFaults*int64(max(1, r.uses()-from.uses()))+min(freed/bytesPerFault, stepFaults) || faults > 0 && (slower || stalled)
}

func (t *Track) bounds() *[partCount]bound {
	if t.last.Asleep {
		return &t.floor
	}
	return &t.need
}

// follow takes a new reading.
func (t *Track) follow(now time.Time, node Node, r Reading) {
	if t.looked.IsZero() || r.Task != t.last.Task {
		*t = Track{last: r, looked: now, fell: now, stepped: now, awakeBytes: t.awakeBytes, misses: guessedMisses, step: step{uses: r.uses()}}
	}
	last, harmed := t.last, r.harmedSince(t.last, now.Sub(t.looked), 0)
	t.followStarving(now, node, r)
	t.last, t.looked = r, now
	if r.Asleep != last.Asleep || r.Asleep && r.Calls != last.Calls {
		t.need, t.paid, t.readAgain, t.step = [partCount]bound{}, now, now, step{uses: r.uses()}
		if r.Asleep {
			t.step, t.fell, t.stepped, t.chored = step{from: r, target: r.Held, began: now}, now, now, time.Time{}
		}
	}
	t.paid = later(t.paid, now).Add(timeToEarn(r.Written - last.Written))
	// A slow disk allows only a few faults between two looks.
	stuck := t.faultLooks > 0 && r.Faults > last.Faults && r.Answers == last.Answers
	onSwap := min(r.Faults-last.Faults, max(0, last.Swapped-r.Swapped)/faultBytes)
	if t.faultRun, t.faultLooks = t.faultRun+onSwap, t.faultLooks+1; !harmed && !stuck {
		t.faultRun, t.faultLooks = 0, 0
	} else if t.calm = later(t.calm, now.Add(settle/2)); !r.Asleep {
		for part, size := range r.sizes() {
			t.need[part].bytes = size
		}
		// The kernel may already have taken some of it again.
		t.need[all].bytes = max(r.Held, last.Held+(r.Faults-last.Faults)*faultBytes)
	}
	if t.isChecked(now) && r.Faults > last.Faults && r.sizes()[files]-last.sizes()[files] > slack {
		// A few faults read megabytes of a file. A step now would be blamed for those that follow, and
		// all that was read ahead would become its floor.
		t.calm = later(t.calm, now.Add(settle/2))
	}
	t.followRest(now, last, r)
	t.followChecks(now, last, r)
	t.followGrowth(now, r)
	t.judge(now, r)

	guess := r.workingSet()
	switch {
	case r.Asleep && r.WorkingSet == 0 && r.Swapped > 0:
		// Its first wake reads the whole heap.
		t.awakeBytes = r.Held + r.Swapped
	case r.Asleep && t.awakeBytes > 0:
	case r.Asleep || r.Moving && t.step.began.IsZero():
		t.awakeBytes = guess
	case r.Unfetched:
		t.awakeBytes = max(guess, min(t.need[all].bytes, r.Whole))
	case r.Huge || r.Stops:
		t.awakeBytes = r.Held
	default:
		// What the kernel has taken of a need is still needed.
		t.awakeBytes = max(min(guess, r.Held), min(t.need[all].bytes, r.Whole))
	}
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

func timeToEarn(bytes int64) time.Duration {
	return time.Duration(float64(bytes) / writesPerSecond * float64(time.Second))
}

// followRest leaves out a wake, whose faults are on the working set.
func (t *Track) followRest(now time.Time, last, r Reading) {
	if r.ReadWhole && !last.ReadWhole {
		t.bulk, t.answersBefore = true, last.Answers
	}
	if r.Pieces > t.pieces || r.Pieces < t.pieces/2 {
		t.pieces = r.Pieces
	}
	if t.mostSwapped = max(t.mostSwapped, r.Swapped); r.Asleep || last.Asleep {
		if t.missed, t.unanswered, t.bulk = 0, 0, r.ReadWhole; r.WorkingSet > 0 {
			t.misses = harmlessFaults
		}
		return
	}
	// After a bulk read, what is mapped is what calls have needed. Its undoing leaves what they are likely to.
	if need := &t.need[all]; t.bulk && r.ReadWhole && r.Answers > t.answersBefore {
		need.bytes = r.Held - r.Unmapped
	} else if t.bulk {
		need.bytes, t.bulk = r.Held, r.ReadWhole || r.Moving
	}
	calls, faults := r.Answers-last.Answers, r.Faults-last.Faults+t.unanswered
	if t.unanswered = 0; calls == 0 && r.Awaited && !r.ReadWhole {
		t.unanswered = faults
	}
	switch {
	case r.ReadWhole && !last.ReadWhole:
		if t.missed = 0; faults >= urgentFaults {
			t.misses, t.need[all].until = mostMisses, later(t.need[all].until, now.Add(firstPause))
		}
	case calls > 0 && r.ReadWhole:
		t.misses = (t.misses + min(mostMisses, float64(max(0, last.Unmapped-r.Unmapped)/faultBytes)/float64(calls))) / 2
	case calls > 0 && last.Swapped > slack && (last.Swapped > share(last.Heap, guessedShare) || faults > harmlessFaults*int64(calls)):
		// What is still in RAM would be missed as much as what is out.
		misses := min(mostMisses, float64(faults)/float64(calls)*max(1, float64(last.Whole-last.workingSet())/float64(last.Swapped)))
		t.misses, t.missed = max(misses, (t.misses+misses)/2), t.missed+faults
	default:
		t.misses *= float64(trustedCalls+last.Answers) / float64(trustedCalls+r.Answers)
	}
}

func (t *Track) followStarving(now time.Time, node Node, r Reading) {
	if r.Faults > t.last.Faults {
		t.faulted = now
	}
	switch {
	case r.Asleep || r.Moving:
		t.starved = 0
	case !r.Awaited:
		t.starved = max(0, t.starved-now.Sub(t.looked))
	case node.leisure() <= 0 && now.Sub(t.faulted) < settle:
		t.starved += now.Sub(t.looked)
	}
}

// isStarving tells whether its heap is worth a read on a busy disk. A count of faults cannot, since
// there each waits for everybody else's. The read holds up others too, so it must be displacing times as quick.
func (t *Track) isStarving(node Node) bool {
	read := time.Duration(t.last.Pieces)*node.Request + time.Duration(t.last.Swapped>>20)*node.MiB
	return t.last.Swapped > slack && t.last.Swapped <= t.last.Left && t.starved > displacing*read
}

// alarm is the number of faults that are worth a read of the whole heap.
func (t *Track) alarm(node Node) int64 {
	pages := max(slowAlarmPages, alarmPages*quickMiB/max(node.MiB, quickMiB))
	if !node.Disk {
		pages = slowAlarmPages
	}
	return t.faultsWorth(node, int64(pages))
}

// faultsWorth is one for each so many pages of the heap, or those that take as long as its requests.
func (t *Track) faultsWorth(node Node, pages int64) int64 {
	return max(urgentFaults, t.mostSwapped/faultBytes/pages, t.pieces*int64(node.Request)/int64(node.Request+faultWork))
}

// followChecks lets what may be a call's doing keep a rhythm going, and no more.
func (t *Track) followChecks(now time.Time, last, r Reading) {
	if r.Chores != last.Chores {
		t.chored = now
	}
	switch gap := now.Sub(t.checked); {
	case r.Probes == last.Probes && r.Chores == last.Chores || gap < settle/2:
	case r.Probes == last.Probes && r.Calls != last.Calls:
		if t.isChecked(now) {
			t.checked = now
		}
	case gap > longestGap:
		t.checks, t.checked, t.gap = 1, now, 0
	default:
		t.checks, t.checked, t.gap = t.checks+1, now, max(gap, t.gap*3/4)
	}
}

func (t *Track) isChecked(now time.Time) bool {
	return t.checks >= leastChecks && now.Sub(t.checked) < 2*t.gap+settle
}

// followGrowth finds a leak, which swap would hide from a guard that reads the RSS.
func (t *Track) followGrowth(now time.Time, r Reading) {
	switch {
	case r.Swapped+r.Unmapped < slack && (t.showUntil.IsZero() || r.Heap < t.shown) || t.shown == 0:
		t.shown = r.Heap
	case r.Heap <= t.shown+max(share(t.shown, growthShare), leastGrowth):
	case now.Sub(t.within) < 2*settle:
		// What one call takes and gives back is no growth.
		return
	case !t.grew:
		t.shown, t.grew = r.Heap, true
	default:
		t.shown, t.showUntil, t.readAgain = r.Heap, now.Add(showFor), now
	}
	t.within = now
}

// judge sets the bound where the last step did harm, or left all that needs a write.
func (t *Track) judge(now time.Time, r Reading) {
	step, bounds := &t.step, t.bounds()
	if step.began.IsZero() || r.Moving {
		return
	}
	if step.done.IsZero() {
		step.done, step.uses = now, r.uses()
	} else if t.awaitsCall() {
		step.done = now
	}
	switch {
	case step.move == DropClean || r.harmedSince(step.from, now.Sub(step.began), step.from.Held-step.target):
		t.halt(now)
	case now.Sub(step.done) > max(blame, 2*t.gap):
		step.began = time.Time{}
	case t.tried(now):
		for part, size := range r.sizes() {
			bounds[part].bytes = min(bounds[part].bytes, size)
		}
	}
}

func (t *Track) halt(now time.Time) {
	used, bounds := t.last, t.bounds()
	if used.Asleep {
		used.Held, used.Swapped = used.Held-used.Unmapped, used.Swapped+used.Unmapped
	}
	for _, part := range []part{all, t.step.part} {
		if bounds[part].bytes = used.sizes()[part]; used.Asleep {
			// The kernel reads far more than a fault needs, and the size before the step was enough.
			bounds[part].bytes = min(bounds[part].bytes, t.step.from.sizes()[part])
		}
	}
	bound := &bounds[t.step.part]
	if bound.lengthen(now, 2); bound.bytes >= 2*bound.harmed || 2*bound.bytes < bound.harmed {
		bound.pause, bound.until = firstPause, now.Add(firstPause)
	}
	bound.harmed, bound.calls, t.step.began, t.stride, t.vain = bound.bytes, used.Calls, time.Time{}, firstStride/2, 0
}

// holds tells whether the pause goes on. Each try costs an awake function a call, so there it takes calls as well as time.
func (b bound) holds(now time.Time, r Reading) bool {
	return now.Before(b.until) || !r.Asleep && r.Calls-b.calls < uint64(b.pause/settle)
}

func (b *bound) lengthen(now time.Time, times time.Duration) {
	b.pause = min(times*b.pause, longestPause)
	b.until = now.Add(b.pause)
}

// take records the next step, unless the last few were in vain.
func (t *Track) take(now time.Time, next step) bool {
	last, held := t.step, t.last.Held
	if t.vain++; last.began.IsZero() || last.from.Held-held >= (last.from.Held-last.target)/4 {
		t.vain = 0
	}
	if t.vain == vainSteps {
		t.halt(now)
		return false
	}
	next.from, next.began, t.stepped, t.missed = t.last, now, now, 0
	t.step, t.stride = next, min(max(2*t.stride, firstStride), longestStride)
	if known := t.bounds()[next.part].bytes; known > 0 && known < share(t.last.sizes()[next.part], 1-longestStride) {
		// It need not feel its way back to a size that it has had.
		t.stride = longestStride
	}
	return true
}

// awaitsCall is true of an awake function that has had none since its last step began. A check shows nothing of what a call needs.
func (t *Track) awaitsCall() bool { return !t.last.Asleep && t.last.Calls == t.step.from.Calls }

// tried tells whether the function has had the chance to miss what the last step took.
func (t *Track) tried(now time.Time) bool {
	if t.last.Asleep && !t.isChecked(now) {
		return now.Sub(t.step.done) >= settle
	}
	return t.last.uses() > t.step.uses
}
