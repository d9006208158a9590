package paging

import (
	"context"
	"slices"
	"time"
)

const (
	// longestGap is the longest time between health checks that still belong together.
	longestGap = 2 * time.Minute
	// callShadow is how long after a call a new program, or a request from inside, is put down to it.
	callShadow = 10 * time.Second
	checkPoll  = 50 * time.Millisecond
)

// rhythm follows one kind of health check, through a count of them that is read now and then.
type rhythm struct {
	count func() uint64
	// alsoInCalls is set where calls move the count too.
	alsoInCalls bool
	seen        uint64
	// last is when the count was last found to have moved, and gaps the latest times between such looks.
	last time.Time
	gaps [2]time.Duration
}

// look lets what may be a call's doing keep a rhythm going, and no more.
func (r *rhythm) look(now, lastCall time.Time) {
	count, gap := r.count(), now.Sub(r.last)
	moved := count != r.seen
	switch r.seen = count; {
	case !moved:
	case r.alsoInCalls && now.Sub(lastCall) < callShadow:
		if gap < r.patience()+longestLook {
			r.last = now
		}
	case gap > longestGap:
		r.last, r.gaps = now, [2]time.Duration{}
	default:
		r.last, r.gaps = now, [2]time.Duration{gap, r.gaps[0]}
	}
}

func (r *rhythm) gap() time.Duration { return max(r.gaps[0], r.gaps[1]) }

func (r *rhythm) patience() time.Duration { return 2*r.gap() + time.Second }

// expected tells whether another check is about to come. It takes three to tell them from an operator's visit.
func (r *rhythm) expected(now time.Time) bool { return r.gaps[1] > 0 && now.Sub(r.last) < r.patience() }

// awaited tells whether the first check after a time has yet to come.
func (r *rhythm) awaited(since time.Time) bool { return !r.last.After(since) && r.expected(time.Now()) }

// rhythms has one for each kind, since a quick check of one kind says nothing of what another needs.
type rhythms []*rhythm

func (all rhythms) look(now, lastCall time.Time) {
	for _, r := range all {
		r.look(now, lastCall)
	}
}

func (all rhythms) expected(now time.Time) bool {
	return slices.ContainsFunc(all, func(r *rhythm) bool { return r.expected(now) })
}

func (all rhythms) awaited(since time.Time) bool {
	return slices.ContainsFunc(all, func(r *rhythm) bool { return r.awaited(since) })
}

// since tells whether a check has been seen after a time, and how far apart those of the slowest such kind are.
func (all rhythms) since(then time.Time) (checked bool, gap time.Duration) {
	for _, r := range all {
		if r.last.After(then) {
			checked, gap = true, max(gap, r.gap())
		}
	}
	return checked, gap
}

// await returns once a check of each kind has come and had time to run, or is overdue.
func (all rhythms) await(ctx context.Context, lastCall time.Time) {
	began := time.Now()
	all.look(began, lastCall)
	for all.awaited(began) && pause(ctx, checkPoll) {
		// A check that is under way moves its count again and again, and is one beat.
		for _, r := range all {
			if r.awaited(began) {
				r.look(time.Now(), lastCall)
			}
		}
	}
	pause(ctx, shortestLook)
}

// pause is false if ctx has ended first.
func pause(ctx context.Context, length time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(length):
		return true
	}
}
