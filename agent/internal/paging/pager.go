package paging

import (
	"context"
	"runtime"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Pager moves the memory of one task. PageOut, PageIn, Tend and Close are for one goroutine at a
// time, may block, and return soon after their context ends. The rest is safe from any goroutine.
type Pager struct {
	node    *Node
	group   *cgroup.Group
	shim    shim
	storm   *storm
	figures figures

	workingSet workingSet
	// knowsCode is set once calls were seen after a sleep. Until then its code has always been mapped.
	knowsCode bool
	// heap is the anonymous memory at the last page-out, and copied its part in files' mappings.
	heap, copied pageSet
	// files holds the pages of files that were taken from it. They leave no trace in its page tables.
	files pageSet
	// fetched holds those of them that the agent has read back.
	fetched pageSet
	// mapped is what was mapped when it was last paged or observed.
	mapped pageSet
	// watch is set while calls are awaited to learn from.
	watch *watch

	checks rhythms
	// checksNeed stays through a sleep, and tried is when a trial last showed it.
	checksNeed pageSet
	tried      time.Time

	// sleeper is set from a page-out to the next wake.
	sleeper   *sleeper
	trimmer   trimmer
	allowance allowance
	// startTime is a guess at how long the function takes to start.
	startTime time.Duration
	// calls is the total at the last Tend, and lastCall when that last moved.
	calls    uint64
	lastCall time.Time
}

// watch is a time in which every page that calls need becomes mapped, and few others do.
type watch struct {
	since              time.Time
	called, afterSleep bool
	before             pageSet
	// after is what was mapped when a page-out ended the watch, before it was known to have had a call.
	after *layout
}

// Pager returns a pager for the life of one task.
func (n *Node) Pager(group *cgroup.Group) *Pager {
	return &Pager{
		node: n, group: group, shim: shim{pid: group.Parent}, storm: n.storms.add(group),
		trimmer:   newTrimmer(time.Now()),
		startTime: shortestStart,
	}
}

// PageOut takes the function's memory out. It may be running or paused. With health checks, it may
// wait for the next.
func (p *Pager) PageOut(ctx context.Context) {
	size := p.size()
	var unmapped layout
	var written int64
	if p.lookForChecks() && time.Since(p.tried) > trialLife {
		unmapped, written = p.tryChecks(ctx, size)
	}
	p.paging(ctx, p.node.pageOuts, func() {
		found := scan(ctx, p.group.Processes())
		if ctx.Err() != nil {
			return
		}
		p.learnFromCalls(found)
		written += p.shed(ctx, unmapped.with(found), p.checksNeed, true).bytes
		// With no floor, a page-out that was cut short goes on if the function sleeps on.
		p.fallAsleep(size)
		if ctx.Err() == nil {
			p.sleeper.floor = p.floor()
			p.figures.sleepCost.Store(written)
			p.pageOutShim(ctx)
		}
	})
}

// learnFromCalls takes the last look at an awake function's pages.
func (p *Pager) learnFromCalls(found layout) {
	switch {
	case p.sleeper != nil:
	case p.watch != nil && p.watch.called:
		p.observe(found)
	case p.watch != nil:
		p.watch.after = &found
	case p.workingSet.observations > 0:
		p.workingSet.follow(p.mapped, found)
	}
}

func (p *Pager) fallAsleep(size int64) {
	p.sleeper, p.allowance = newSleeper(time.Now(), size), newAllowance(size)
}

// worthUnpacking returns the pages to take out of zram beside a call. That helps only on another
// processor, and a function gets a few pages sooner by itself.
func worthUnpacking(pages pageSet) pageSet {
	if pages.bytes() < 4<<20 || runtime.NumCPU() == 1 {
		return nil
	}
	return pages
}

// PageIn brings back what a call needs: beside one that has come or, with preload, ahead of one.
func (p *Pager) PageIn(ctx context.Context, preload bool) {
	if p.sleeper == nil {
		// The task was never paged out by this pager, or is awake and holds what it needs.
		return
	}
	defer p.storm.hold()()
	out := p.heap.union(p.files).minus(p.mapped)
	pages, certain := p.workingSet.wanted().intersect(out), p.workingSet.certain()
	if preload && p.workingSet.observations == 0 {
		pages = out
	} else if !p.knowsCode {
		// Its faults would read even more of its files.
		pages = pages.union(out.intersect(p.files))
	}
	if !preload {
		// A call needs only a part of each scattered region, and should not wait for the processor.
		certain = certain.minus(p.workingSet.regions.twice.minus(p.workingSet.pages.twice))
		if !swapsToDisk() {
			pages = pages.intersect(p.files.union(worthUnpacking(certain.intersect(p.heap))))
		}
	}
	mapped := p.fetch(ctx, pages, certain)
	if ctx.Err() != nil {
		// The next page-in reads the rest.
		p.mapped = p.mapped.union(stillMapped(mapped)).bounded()
		return
	}

	now := time.Now()
	p.watch = &watch{since: now, called: !preload, afterSleep: true, before: p.mapped.union(mapped)}
	p.sleeper, p.trimmer = nil, newTrimmer(now)
	p.allowance = newAllowance(p.heap.bytes())
}

// observe ends the watch.
func (p *Pager) observe(found layout) {
	p.workingSet.observe(p.watch.before, found)
	p.watch, p.knowsCode = nil, p.knowsCode || p.watch.afterSleep
	p.publish()
}

// Close leaves the memory where it is.
func (p *Pager) Close() { p.node.storms.remove(p.storm) }
