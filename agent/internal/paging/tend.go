package paging

import (
	"context"
	"time"
)

// Activity is what the lifecycle knows of a function.
type Activity struct {
	Asleep bool
	// Calls is the total so far.
	Calls uint64
}

// Tend does what is due between page-outs and page-ins, and says when to call it again.
func (p *Pager) Tend(ctx context.Context, now Activity) (again time.Duration) {
	called := now.Calls > p.calls
	if p.calls == 0 && (called || now.Asleep) && p.heap == nil {
		p.guessStart()
	}
	if p.calls = now.Calls; called {
		p.lastCall = time.Now()
	}
	p.lookForChecks()
	if now.Asleep {
		if p.watch != nil && called && p.watch.after != nil {
			p.observe(*p.watch.after)
		}
		p.watch = nil
		return p.tendSleeper(ctx)
	}
	// It may have been woken with no page-in.
	p.PageIn(ctx, false)
	if p.watch != nil {
		return p.tendWatch(ctx, called)
	}
	if p.trimmer.mayBeDue(time.Now(), p.calls) && p.allowance.open(time.Now()) && p.trimmer.due(p.trimPoint()) {
		p.beginTrim(ctx)
		return shortestLook
	}
	return nextLook(time.Since(p.trimmer.since))
}

func (p *Pager) tendSleeper(ctx context.Context) (again time.Duration) {
	if p.sleeper == nil {
		// It was asleep when it was adopted, or its page-out never began.
		p.fallAsleep(p.size())
	}
	p.followChecks()
	due, again := p.sleeper.look(time.Now(), p.group.Resident(), p.group.CPUTime)
	if !due {
		return again
	}
	if size := p.size(); size > 2*p.sleeper.size {
		// Its allowance was for a much smaller function.
		p.fallAsleep(size)
		return shortestLook
	}
	if !p.allowance.open(time.Now()) || p.node.refusal(0, 0) != "" {
		return longestLook
	}
	p.paging(ctx, p.node.upkeep, func() {
		found := scan(ctx, p.group.Processes())
		if ctx.Err() != nil {
			return
		}
		checked, gap := p.checks.since(p.sleeper.pagedOut)
		if p.sleeper.spacing = 3 * gap; checked && p.checksNeed == nil && found.anonymous.bytes() <= p.sleeper.size/4 {
			// The checks were unknown when it fell asleep, and the first has paid for these.
			p.checksNeed = found.mapped().bounded()
		}
		p.sleeper.spared = p.checksNeed.bytes()
		keep := p.sleeper.keep(time.Now(), found.anonymous.minus(p.checksNeed), found.file.intersect(p.files).minus(p.checksNeed))
		written := p.shed(ctx, found, keep.union(p.checksNeed), true)
		p.sleeper.settled(time.Now(), p.floor(), written.pages)
	})
	return again
}

// floor is what a sleeper holds, less what the kernel read around its faults during the page-out.
func (p *Pager) floor() int64 {
	memory := p.group.Memory()
	return p.group.Resident() - max(0, memory.FileBacked-memory.MappedFile)
}

// tendWatch ends the watch a little after its first call, when that has had time to run, and frees
// what was read or left cached and turned out not to be needed.
func (p *Pager) tendWatch(ctx context.Context, called bool) (again time.Duration) {
	age := time.Since(p.watch.since)
	if !p.watch.called || age < shortestLook {
		if p.watch.called = p.watch.called || called; p.watch.called {
			return shortestLook
		}
		return nextLook(age)
	}
	if !p.watch.afterSleep && p.checks.awaited(p.watch.since) {
		// A trim must not take what they need.
		return shortestLook
	}
	found := scan(ctx, p.group.Processes())
	if ctx.Err() != nil {
		return shortestLook
	}
	p.mapped = found.mapped().bounded()
	p.observe(found)
	if p.workingSet.inDoubt(found.heap()) {
		p.watch = &watch{since: time.Now(), before: p.mapped}
		return shortestLook
	}
	p.freeUnused(ctx, found)
	p.trimmer.last = p.trimPoint()
	return shortestLook
}

// freeUnused leaves an awake function what it has mapped and its working set, and maps all of that.
func (p *Pager) freeUnused(ctx context.Context, found layout) {
	wanted := p.workingSet.wanted().intersect(found.swapped.union(p.files))
	p.fetch(ctx, wanted.minus(found.file), wanted)
	keep := found.mapped().union(wanted)
	p.mapped = keep.bounded()
	if surplus(p.group.Memory(), 0, 0, false)+p.fetched.minus(keep).bytes() > worthTrimming/2 {
		p.paging(ctx, p.node.upkeep, func() { p.shed(ctx, found, keep, false) })
	}
	p.publish()
}

// trimStep is how much is unmapped at a time, so that a call meanwhile finds little that has left RAM.
const trimStep = 4 << 20

// beginTrim unmaps the heap, but for what is known to be needed, and leaves it in the swap cache.
// A call then gets back what it needs without waiting for a disk, and the watch shows what that is.
func (p *Pager) beginTrim(ctx context.Context) {
	defer func() { p.trimmer.last = p.trimPoint() }()
	if !p.node.mayTrim() || p.NoSwap() != "" {
		return
	}
	found := scan(ctx, p.group.Processes())
	if ctx.Err() != nil {
		return
	}
	if p.workingSet.observations > 0 {
		p.workingSet.follow(p.mapped, found)
		p.freeUnused(ctx, found)
	}
	heap := found.heap()
	doubtful := found.anonymous.minus(p.workingSet.certain()).minus(p.checksNeed).minus(p.reserve(heap, p.workingSet.wanted()))
	if doubtful.bytes() < max(worthTrimming, found.anonymous.bytes()/4) {
		return
	}
	p.allowance.burst = newAllowance(heap.bytes()).burst
	p.paging(ctx, p.node.upkeep, func() {
		p.loosen(ctx, found, doubtful, func(pageSet) {})
		p.watch = &watch{since: time.Now(), before: stillMapped(found.mapped()).minus(doubtful).bounded()}
	})
}

// pagesPerRead is about what the kernel reads ahead in a file.
const pagesPerRead = 256

func (p *Pager) trimPoint() trimPoint {
	memory := p.group.Memory()
	return trimPoint{time: time.Now(), resident: p.group.Resident(), refaults: memory.MajorFaults + memory.FileRefaults/pagesPerRead, calls: p.calls}
}
