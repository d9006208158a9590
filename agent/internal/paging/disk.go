package paging

import (
	"context"
	"math"
	"sync"
	"time"
)

const (
	// A read of fewer than leastTimedPages says more about the agent than about the disk.
	// Nor does a disk that is busy for less than shortestLook show that it can do no more.
	leastTimedPages, shortestLook = 256, time.Second
	// A fault reads up to readAhead pages of swap.
	readAhead = 8
	// A cost follows about the last remembered reads, and the load the last loadWindow.
	remembered, loadWindow = 8, 10 * time.Second
	// Work that nobody waits for leaves the disk alone for a restShare of its own time. It gives way
	// to other work for up to longestWait, and a turn of it keeps the disk for about turnTime.
	restShare, longestWait, turnTime = 0.5, time.Second, 20 * time.Millisecond
)

// traffic is an amount of reading or writing.
type traffic struct{ requests, pages float64 }

// diskCost is the seconds that a request and a page add to a bulk read.
type diskCost struct{ request, page float64 }

// localSSD is assumed until the first read has been timed. No disk is taken for quicker, since most of this is the kernel's own work.
var localSSD = diskCost{request: 15e-6, page: 3e-6}

func (c diskCost) of(t traffic) time.Duration {
	return time.Duration((c.request*t.requests + c.page*t.pages) * float64(time.Second))
}

// bridged is the longest gap that is cheaper to read than to leave out.
func (c diskCost) bridged() int { return int(math.Ceil(c.request/c.page)) - 1 }

// disk is what the node has measured of its swap, and has asked of it. It is safe from any goroutine.
type disk struct {
	mutex sync.Mutex
	// evidence is how many reads each cost rests on.
	cost, evidence diskCost
	// drained is when all that was asked will be done.
	drained time.Time
	// recent fades over a loadWindow, and is as of recentAt. It is priced when read, since the costs may be found later.
	recent   traffic
	recentAt time.Time
}

// diskState is a disk at one moment. load is the share of its time that was asked for.
type diskState struct {
	diskCost
	backlog time.Duration
	load    float64
}

func (d *disk) state(now time.Time) diskState {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	return diskState{d.cost, d.drained.Sub(now), d.cost.of(d.faded(now)).Seconds() / loadWindow.Seconds()}
}

func (d *disk) faded(now time.Time) traffic {
	left := math.Exp(-max(0, now.Sub(d.recentAt)).Seconds() / loadWindow.Seconds())
	return traffic{left * d.recent.requests, left * d.recent.pages}
}

// observe has each cost answer for its share of the error. Much can hold a read up and nothing can hurry
// it, so a quick one counts for more, and a slow one only if the disk had a queue to work on.
func (d *disk) observe(read served) {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	expected := d.cost.of(read.traffic).Seconds()
	slowness := read.took.Seconds() / expected
	adjust := func(cost, evidence *float64, amount, least float64) {
		if share := *cost * amount / expected; slowness < 1 {
			*evidence = min(*evidence+share, remembered)
			*cost = max(least, *cost*math.Pow(slowness, share/min(*evidence, 2)))
		} else if read.queued {
			*evidence = min(*evidence+share, remembered)
			*cost *= math.Pow(slowness, share / *evidence)
		}
	}
	adjust(&d.cost.request, &d.evidence.request, read.requests, localSSD.request)
	adjust(&d.cost.page, &d.evidence.page, read.pages, localSSD.page)
}

// ask counts work that began at a time, and returns what it should take.
func (d *disk) ask(began time.Time, work traffic, awaited bool) time.Duration {
	d.mutex.Lock()
	defer d.mutex.Unlock()
	takes := d.cost.of(work)
	if began.After(d.drained) {
		d.drained = began
	}
	if d.drained = d.drained.Add(takes); !awaited {
		d.drained = d.drained.Add(time.Duration(restShare * float64(takes)))
	}
	d.count(began, work)
	return takes
}

// count needs the mutex.
func (d *disk) count(at time.Time, work traffic) {
	recent := d.faded(at)
	if d.recent = (traffic{recent.requests + work.requests, recent.pages + work.pages}); at.After(d.recentAt) {
		d.recentAt = at
	}
}

// watch takes what has happened between two looks. A disk that has had little rest shows its costs before
// any read of the agent's, which is when they matter most.
func (d *disk) watch(earlier, look diskLook, faults int64) {
	if device, found := look.swapDiskSince(earlier); found && device.took > look.at.Sub(earlier.at)/2 {
		d.observe(device)
	}
	// Faults on files and on zswap are major too.
	swappedIn := max(0, look.swappedIn-earlier.swappedIn)
	d.mutex.Lock()
	defer d.mutex.Unlock()
	d.count(look.at, traffic{float64(min(faults, swappedIn)), float64(min(faults*readAhead, swappedIn))})
}

// giveWay waits until the disk has done what was asked of it, unless somebody comes to wait for this work.
func (d *disk) giveWay(ctx context.Context, awaited func() bool) {
	for began := time.Now(); !awaited() && ctx.Err() == nil && time.Since(began) < longestWait; {
		backlog := d.state(time.Now()).backlog
		if backlog < time.Millisecond {
			return
		}
		time.Sleep(min(backlog, turnTime/4))
	}
}
