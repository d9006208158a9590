package paging

import (
	"context"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// maxTrials bounds the search for a health check that no collection falls on.
	maxTrials = 3
	// trialLife is how long the result of a trial serves for later sleeps.
	trialLife = 10 * time.Minute
)

// Signs is what the probes can tell a pager. Its functions must not block.
type Signs struct {
	// These count the ways in which health checks come: as requests that are no calls, as requests
	// from inside, and as new programs.
	Ignored, Internal, Execs func() uint64
	// Exiting tells whether the function has just been told to exit.
	Exiting func() bool
}

// Heed must come before the first Tend.
func (p *Pager) Heed(signs Signs) {
	p.checks = rhythms{{count: signs.Ignored}, {count: signs.Internal, alsoInCalls: true}, {count: signs.Execs, alsoInCalls: true}}
	p.storm.mutex.Lock()
	defer p.storm.mutex.Unlock()
	p.storm.exiting = signs.Exiting
}

// tryChecks learns what health checks need. A check has a deadline, often of a second, and its faults
// on a slow disk would get the function restarted. So all is unmapped and left in RAM, where the next
// check finds it. It returns what it unmapped, and the bytes that it wrote.
func (p *Pager) tryChecks(ctx context.Context, size int64) (unmapped layout, written int64) {
	var needed, shared pageSet
	for range maxTrials {
		p.paging(ctx, p.node.pageOuts, func() {
			found := scan(ctx, p.group.Processes())
			if ctx.Err() != nil {
				return
			}
			p.learnFromCalls(found)
			p.noteWholeCache()
			// A copied page that has been out once could not be read back without being mapped.
			written += p.loosen(ctx, found, found.mapped().minus(p.copied), func(step pageSet) { shared = shared.union(stillMapped(step)) })
			unmapped = unmapped.with(found)
			p.noteTaken(found)
			p.fallAsleep(size)
		})
		p.checks.await(ctx, p.lastCall)
		found := scan(ctx, p.group.Processes())
		if needed = found.mapped().minus(shared); needed.intersect(found.anonymous).bytes() <= size/3 {
			break
		}
	}
	if shared.bytes() > size/32 {
		// Only reclaim unmaps these, so they are read back at once for a trial of their own.
		p.paging(ctx, p.node.pageOuts, func() {
			written += p.shed(ctx, unmapped, needed, true).bytes
			p.fetch(ctx, shared.intersect(unmapped.file).union(shared.intersect(unmapped.anonymous).first(alwaysOut)), nil)
		})
		p.checks.await(ctx, p.lastCall)
	}
	if ctx.Err() == nil {
		p.checksNeed, p.tried = needed.union(stillMapped(shared)).bounded(), time.Now()
	}
	return unmapped, written
}

// followChecks is for a sleeper. Once its checks have ended, what they needed goes out.
func (p *Pager) followChecks() {
	if checked, _ := p.checks.since(time.Now().Add(-longestGap)); !checked && p.checksNeed != nil {
		p.checksNeed, p.tried, p.sleeper.floor = nil, time.Time{}, 0
	}
}

// loosen unmaps pages and leaves them in RAM, a step at a time, so that little is ever out. It calls
// unmapped after each step, and returns the bytes written.
func (p *Pager) loosen(ctx context.Context, found layout, pages pageSet, unmapped func(step pageSet)) (written int64) {
	// The working set goes first and by itself, so that it lies together in swap.
	wanted := p.workingSet.wanted()
	for _, part := range []pageSet{pages.intersect(wanted), pages.minus(wanted)} {
		for step := range part.steps(trimStep) {
			if ctx.Err() != nil {
				return written
			}
			files := step.intersect(found.file)
			written += p.write(ctx, step.minus(files)).bytes
			advise(ctx, files, unix.MADV_PAGEOUT)
			unmapped(step)
			p.fetched = p.fetched.union(files.minus(stillMapped(files))).bounded()
			if !swapsToDisk() {
				step = files
			}
			advise(context.WithoutCancel(ctx), step.minus(found.copied), unix.MADV_WILLNEED)
		}
	}
	return written
}

// lookForChecks tells whether a health check is about to come.
func (p *Pager) lookForChecks() (expected bool) {
	p.checks.look(time.Now(), p.lastCall)
	expected = p.checks.expected(time.Now())
	p.storm.checked.Store(expected)
	return expected
}
