package planner

import (
	"cmp"
	"os"
	"slices"
	"time"
)

// faultBytes is the least that a fault reads.
var faultBytes = int64(os.Getpagesize())

// Every number that steers memory.
const (
	// A call or a check may wait for harmlessFaults reads. On a slow disk that is too many, so it
	// also counts as harm if any were needed and callers waited twice as long and waitNoise more,
	// or the function was stalled for a stalledShare of the time.
	harmlessFaults, waitNoise, stalledShare = 16, time.Millisecond, 0.1
	// The LRU errs, so a step may also cost one read for each bytesPerFault that it frees, up to stepFaults.
	bytesPerFault, stepFaults = 32 << 10, 128
	// After so many steps in a row whose memory came back or never left, the end is reached too.
	vainSteps = 3
	// Harm within blame of a step, or of an awake function's next call, is put down to it. With no checks,
	// a sleeper's timers get settle to show theirs. A pause also lasts for one call to each settle of it.
	blame, settle = 30 * time.Second, time.Second
	// After harm no step goes below that size for a pause, which doubles while the size stays the same.
	// A bulk read makes it stormPauses times as long, if it leaves an unusedShare of the heap unused.
	firstPause, longestPause, stormPauses, unusedShare = 5 * time.Second, 10 * time.Minute, 4, 1.0 / 4
	// What has regrown is taken again, pause or not, once it is a regrownShare above that size.
	regrownShare = 1.0 / 8
	// A step costs processor time, and a collector soon undoes it. So once a sleeper has settled, or with
	// KeepWarm, less than worthAStep is taken only after ever longer times, and never of what is just above a working set.
	worthAStep = 8 << 20
	// A step takes this share of what is held, and each that does no harm doubles it. The very first
	// takes only a primer, because the kernel only then begins to tell used pages from others.
	firstStride, longestStride, primer = 1.0 / 16, 1.0 / 3, 512 << 10
	// slack is too little to move.
	slack = 1 << 20
	// Until it is known, a working set is taken for a guessedShare of the function.
	guessedShare = 1.0 / 4

	// Until calls have shown how often they miss the rest, they are taken to do so guessedMisses times.
	// That fades after trustedCalls, since finding out costs one call and serves all later ones. No call
	// waits for longer than mostMisses take, since it then gets the rest in bulk.
	guessedMisses, trustedCalls, mostMisses = 512, 16, 1024
	// A fault costs faultWork beside the disk's request.
	faultWork = 60 * time.Microsecond
	// A caller who has waited for one page in alarmPages of those in swap, and at least for urgentFaults,
	// gets them all in bulk. On a disk that takes longer than quickMiB for one, its own faults would queue
	// behind that read. There it is one in fewer, down to slowAlarmPages, which cost half as much as the read.
	// That is also so for swap in RAM, and where nobody waits for the read. A heap that lies in many pieces
	// waits for as many faults as take the time of its requests.
	alarmPages, quickMiB, slowAlarmPages = 128, 1500 * time.Microsecond, 24

	// Room for a wake is kept free, but at most a spareShare of all. Under a cgroup's limit it is at
	// least a marginShare, or the kernel would always act first.
	spareShare, marginShare = 1.0 / 8, 1.0 / 32
	// What is out must be worth this many times as much as what it displaces, which pays for the moves.
	displacing = 2

	// The disk may take a wakeShare of the processor time of a function's start over its wake. No
	// container starts within quickestStart. A task that was older than young when the agent came has done
	// much else, so its start is taken for no more than usualStart, and perHeapMiB to build its heap.
	wakeShare, quickestStart      = 0.5, 250 * time.Millisecond
	young, usualStart, perHeapMiB = 10 * time.Minute, 500 * time.Millisecond, 2 * time.Millisecond
	// A sleep must last leastSleeps times as long as its wake keeps the disk, and ever longer as paging
	// and faults come to take mostLoad of the disk's time. There nothing is moved on a guess any more:
	// whatever it saved one caller, all who wait for their faults would queue behind it.
	leastSleeps, mostLoad = 10, 0.5

	// Between a sleep and a wake, a function may write twice its size and then so many bytes a second: 0.7 GB a day.
	writesPerSecond = 8 << 10
	// The second half of the day's writes goes to ever longer sleeps, up to dearestSleep.
	dearestSleep = time.Hour

	// It takes leastChecks, at most longestGap apart, to tell health checks from an operator's visit.
	leastChecks, longestGap = 3, 2 * time.Minute
	// After so many faults, over stormLooks looks in a row, one bulk read is quicker than the rest of
	// them. A health check or an exit has a deadline, so there it is the time that counts.
	stormFaults, urgentFaults, stormLooks = 1024, 64, 4
	// A heap that has grown by a growthShare, and at least by leastGrowth, stays whole for showFor,
	// which is two looks of pm2's. The first such growth passes, as a runtime's warming up.
	growthShare, leastGrowth, showFor = 1.0 / 8, 8 << 20, time.Minute

	// recencyChance, divided by the idle slots, is added to every chance. Where a policy gives all
	// functions the same chance, or none, recency and cost still tell them apart.
	recencyChance = 1e-3
	// A sleep that ends in a preload keeps no caller waiting. Its writes and reads count for a cycleShare of a wake.
	cycleShare = 0.1
	// repeatChance is the least chance of another call in a slot that has had one.
	repeatChance = 1.0 / 3
	// unwantedDiscount puts what is merely kept warm behind what the policy asks for, and
	// borrowedDiscount what only a peer asks for behind both.
	unwantedDiscount, borrowedDiscount = 1.0 / 4, 1e-6
)

// Node is what all functions share.
type Node struct {
	// Free has what each pool still takes, and is negative for one that is over. The first pool is the
	// node's budget and reserve, and holds every function. The others are the limits of cgroups.
	Free     []int64
	KeepWarm bool
	// Disk is unset for swap in RAM, where a bulk read gains nothing.
	Disk bool
	// Request and MiB are what each adds to a read there, and Load the share of its time that paging and faults take.
	Request, MiB time.Duration
	Load         float64
	// WriteBudget is what may be written in a day, or zero for no limit, and WritesLeft what may be now.
	WriteBudget, WritesLeft int64
}

// Reading is one replica at one moment.
type Reading struct {
	// Task differs from one task to the next, and the totals then begin anew.
	Task int64
	// Started is when its first process did.
	Started time.Time
	// Held is in RAM, and no shrink frees its Fixed part. Whole is what it would hold with nothing paged out.
	Held, Fixed, Whole int64
	// Heap is in RAM or Swapped, and includes shared memory. What is Unmapped is in RAM, and yet in no RSS.
	Heap, Swapped, Unmapped int64
	// Pieces is how many requests it takes to read what is Swapped.
	Pieces int64
	// WorkingSet is zero until it is learned. Its Spared part stays in a sleep, and the disk takes Wake over the rest.
	WorkingSet, Spared int64
	Wake               time.Duration
	// Left is how much more its own limit lets it hold.
	Left int64
	// Huge is set while it has transparent huge pages, which come back from swap in pieces.
	Huge bool
	// ReadWhole is set from a bulk read of its heap until memory is taken again.
	ReadWhole bool

	// These are totals. Probes are requests that are no calls. Chores are new programs and requests
	// from inside, which may be a health check or a call's doing.
	Calls, Probes, Chores, Answers uint64
	Waited, Stalled                time.Duration
	Faults, Written                int64

	// Asleep is the one record of what is not loaded. One that is Overruled, by an order or a pause, stays so.
	Asleep, Overruled bool
	// Awaited is set while a caller has had no answer.
	Awaited bool
	// Moving is set until the last order is done, and Unfetched after a wake that lacked room.
	Moving, Unfetched bool
	// Untouched must be left as it is. InUse cannot sleep now. Stops would have no task when asleep.
	Untouched, InUse, Stops, Exiting bool
}

// Function is a replica, and what is asked for it.
type Function struct {
	Reading
	// Track is the one from its last Order.
	Track Track
	// Pools are those beside the first that hold it.
	Pools []int
	// Wanted is the policy's wish. Lingers keeps it loaded after that, while there is room.
	Wanted, Lingers bool
	// Value and Demand are the Prospect's.
	Value, Demand float64
	// NextCall is how far ahead a call is predicted, and Lull how far its chance alone puts one. Zero is never.
	NextCall, Lull time.Duration
}

// Move is one piece of paging.
type Move string

// The moves. ShrinkFiles first frees the pages of its programs that nobody maps. Empty frees all that is not
// spared. DropClean frees what needs no write. FetchHeap reads all in bulk, and DropUnused frees what then went
// unused. Refill is the same read with nobody waiting. ShowHeap reads and maps all, so that it counts in the RSS.
const (
	Stay            Move = ""
	Shrink          Move = "shrink"
	ShrinkHeap      Move = "shrink the heap"
	ShrinkFiles     Move = "shrink the files"
	Empty           Move = "empty"
	DropClean       Move = "drop clean pages"
	DropUnused      Move = "drop unused pages"
	FetchWorkingSet Move = "fetch the working set"
	FetchHeap       Move = "fetch the heap"
	Refill          Move = "bring back the rest"
	ShowHeap        Move = "map the heap"
)

// Reason says why a function is not simply as the policy wishes.
type Reason string

// The reasons.
const (
	NoRoom    Reason = "there is no room for it beside functions that are worth more"
	KeptWarm  Reason = "it is kept warm until its memory is needed"
	NoWrites  Reason = "the day's budget for writes to swap, swap_writes_per_day, is spent"
	ShortNap  Reason = "so short a sleep is not worth its writes, with under half of swap_writes_per_day left"
	SlowDisk  Reason = "so short a sleep is not worth the time that it takes of the swap disk"
	BusyDisk  Reason = "the swap disk is too busy to read all of it ahead of a call"
	IsGrowing Reason = "it keeps growing, so it is left whole for a minute, for whatever watches its size"
)

// Order is what to do with one replica.
type Order struct {
	// Load is unset for one that should sleep. Pressed says that others wait for its room.
	Load, Pressed bool
	Why           Reason
	// Move holds only while it is still as Asleep as it was. Bytes is the size to Shrink to.
	Move   Move
	Asleep bool
	Bytes  int64
	// AsleepBytes is the size to shrink to at once if it falls asleep.
	AsleepBytes int64
	// Alarm is the number of faults after which a caller gets the whole heap, or zero for none.
	Alarm uint32
	Track Track
}

// Plan has an order for each function.
type Plan struct {
	Orders []Order
	// Room is what a further preload may count on: all but the floors and what is wanted or in use.
	Room int64
	// Hurry asks for the next plan soon. With Rest it can wait, since all are asleep and left alone.
	Hurry, Rest bool
}

// Make plans for one moment. It changes nothing that it is given.
func Make(now time.Time, node Node, functions []Function) Plan {
	plan := Plan{Orders: make([]Order, len(functions)), Rest: len(functions) > 0}
	claims, room, spare := make([]Claim, len(functions)), slices.Clone(node.Free), make([]int64, len(node.Free))
	for at, f := range functions {
		order := &plan.Orders[at]
		f.Track.follow(now, node, f.Reading)
		order.Track = f.Track
		order.Load, order.Why = f.candidacy(node)
		claims[at] = f.claim(now, node, order.Load && !f.Overruled)
		for pool := range claims[at].pools {
			if room[pool] += f.Held; f.Asleep {
				spare[pool] = max(spare[pool], f.Track.awakeBytes-f.Held)
			} else if node.KeepWarm {
				spare[pool] = max(spare[pool], f.Swapped)
			}
		}
	}
	for pool := range room {
		if spare[pool] = min(spare[pool], share(max(0, room[pool]), spareShare*max(0, node.leisure()))); pool > 0 {
			spare[pool] = max(spare[pool], share(room[pool], marginShare))
		}
		room[pool] -= spare[pool]
	}
	plan.Room = room[0] + spare[0]
	grants, free := Allot(room, claims), slices.Clone(node.Free)
	for at, f := range functions {
		claim, grant, order := claims[at], grants[at], &plan.Orders[at]
		if f.Track = order.Track; order.Load && !grant.Fits {
			order.Load, order.Why = false, NoRoom
		}
		if plan.Room -= claim.Floor; claim.Firm || f.Wanted && order.Load {
			plan.Room -= claim.WorkingSet - claim.Floor
		}
		mayRead := f.Left
		for pool := range claim.pools {
			mayRead, order.Pressed = min(mayRead, free[pool]), order.Pressed || node.Free[pool] < spare[pool]
		}
		order.Pressed = order.Pressed || order.Why == NoRoom
		read := f.move(now, node, leeway{grant: grant.Bytes, mayRead: mayRead}, order)
		for pool := range claim.pools {
			free[pool] -= read
		}
		plan.Rest = plan.Rest && f.isSettled(now) && !order.Load && order.Move == Stay
		plan.Hurry = plan.Hurry || f.Track.faultLooks > 0 || order.Pressed && !f.Asleep && !order.Load && !f.Untouched
	}
	return plan
}

// WakeWithin is how long the disk may take over a wake. It takes a task's processor time at its first
// answer, its age when the agent came, and its size.
func WakeWithin(start, age time.Duration, whole int64) time.Duration {
	if age > young {
		start = min(start, usualStart+perHeapMiB*time.Duration(whole>>20))
	}
	return max(quickestStart, time.Duration(wakeShare*float64(start)))
}

func share(bytes int64, part float64) int64 { return int64(float64(bytes) * part) }

// candidacy tells whether the function would be loaded if there were room.
func (f *Function) candidacy(node Node) (bool, Reason) {
	thrift, sleep := node.thrift(), cmp.Or(f.NextCall, f.Lull)
	switch {
	case f.Wanted && f.Asleep && f.WorkingSet == 0 && f.Swapped > slack && !f.Untouched && node.leisure() <= 0:
		return false, BusyDisk
	case f.Wanted || f.Asleep:
		return f.Wanted, ""
	case f.Lingers:
		return true, KeptWarm
	case f.Stops:
	case sleep > 0 && float64(sleep)*node.leisure() < float64(leastSleeps*f.Wake):
		return true, SlowDisk
	case node.WriteBudget == 0:
	case node.WritesLeft <= f.heapInRAM():
		return true, NoWrites
	case f.NextCall > 0 && f.NextCall < time.Duration(float64(dearestSleep)*thrift):
		return true, ShortNap
	}
	return false, ""
}

// leisure falls from 1 to 0 as the disk's load comes to mostLoad, and goes on falling.
func (n Node) leisure() float64 { return 1 - n.Load/mostLoad }

// thrift rises from 0 to 1 as the second half of the day's writes is spent.
func (n Node) thrift() float64 {
	if n.WriteBudget == 0 {
		return 0
	}
	return max(0, 1-2*float64(n.WritesLeft)/float64(n.WriteBudget))
}

func (f *Function) claim(now time.Time, node Node, candidate bool) Claim {
	t := &f.Track
	claim := Claim{Floor: min(f.Held, max(f.Fixed, t.floor[all].bytes)), Value: f.Value, Firm: !f.Asleep && (f.InUse || f.Untouched), Pools: f.Pools}
	if f.Untouched || f.Exiting {
		claim.Floor = f.Held
	} else if f.Stops && !f.Asleep {
		claim.Floor = 0
	}
	if claim.WorkingSet = claim.Floor; candidate || claim.Firm {
		claim.WorkingSet = max(claim.Floor, t.awakeBytes)
	} else if f.Asleep {
		claim.WorkingSet = min(f.Held, claim.Floor+f.Spared)
	}
	if claim.Whole = claim.WorkingSet; f.Asleep {
		claim.Value /= displacing
	} else if candidate || claim.Firm {
		claim.Whole = max(claim.Whole, f.Held)
		counted := float64(claim.Whole - claim.WorkingSet)
		if more := f.Held + min(f.Swapped, max(0, f.Left)) - claim.Whole; more > 0 && f.missesRest(now, node) {
			claim.Whole, counted = claim.Whole+more, counted+float64(more)/displacing
		}
		// What is in RAM and has no copy in swap would have to be written as well.
		rest := max(1, f.Whole-claim.WorkingSet)
		dirty := max(0, 1-float64(t.mostSwapped)/float64(rest))
		claim.RestValue = f.Demand * t.misses * (node.Request + faultWork).Seconds() * (1 + (displacing-1)*dirty) * counted / float64(rest)
	}
	if showing := now.Before(t.showUntil); (showing || t.isStarving(node)) && !f.Untouched {
		claim.Whole, claim.Urgent, claim.Entire = max(claim.Whole, f.Held+min(f.Swapped, max(0, f.Left))), true, !showing
	}
	return claim
}
