package paging

import "time"

const (
	shortestLook, longestLook = 500 * time.Millisecond, 8 * time.Second
	// soon is how quickly memory must come back for paging it out to have been pointless. It is
	// also how long a runtime may go on tidying up after its last call.
	soon = 30 * time.Second
	// longestPause ends the back-off for a function that keeps needing its memory.
	longestPause = 10 * time.Minute
	// firstPatience outlasts the two minutes between Go's idle collections.
	firstPatience, longestPatience = 150 * time.Second, 6 * time.Hour
	// codeLife is how long code stays before it must show again that it is needed.
	codeLife = time.Hour
)

// nextLook looks less often the longer nothing has changed.
func nextLook(age time.Duration) time.Duration { return min(max(age/4, shortestLook), longestLook) }

// sleeper decides when what a sleeping function's own work brought back goes out again, and what stays.
type sleeper struct {
	since time.Time
	// size is what the function would hold awake.
	size int64
	// floor is what it held after the last page-out.
	floor int64
	// growth is what it held above floor at the last such look, and lastGrowth before the last page-out.
	growth, lastGrowth int64
	// spared is what stays for its health checks.
	spared int64
	// looked and cpu are from the last look that found it above floor.
	looked time.Time
	cpu    time.Duration
	// pagedOut is the time of the last page-out, and grown when it was first seen above floor since.
	pagedOut, grown time.Time
	pause           time.Duration
	// spacing lets health checks pass between two page-outs, so that no two in a row can be slow.
	spacing time.Duration

	// code is what its work has used of its files since codeSince. It stays from its first use,
	// because a fault in a file brings back much around it.
	code      pageSet
	codeSince time.Time
	// kept is the heap that its own work needs all the time, or dirties each time.
	kept pageSet
	// quick came back soon after the page-out before the last. written is what the last two wrote.
	quick   pageSet
	written [2]pageSet
	// flushed is when kept last went out. It goes again once patience has passed since it last worked.
	flushed, worked time.Time
	patience        time.Duration
}

func newSleeper(now time.Time, size int64) *sleeper {
	return &sleeper{since: now, size: size, lastGrowth: size, pagedOut: now, pause: time.Second, codeSince: now, flushed: now, worked: now, patience: firstPatience}
}

// look says whether a page-out is due, and else when to look again. It seldom asks for cpuTime.
func (s *sleeper) look(now time.Time, resident int64, cpuTime func() time.Duration) (due bool, again time.Duration) {
	s.floor = min(s.floor, resident)
	if resident-s.floor < max(1<<20, s.size/64) {
		s.grown = time.Time{}
		return s.flushDue(now), nextLook(now.Sub(s.since))
	}
	cpu := cpuTime()
	quiet := !s.grown.IsZero() && (cpu-s.cpu < now.Sub(s.looked)/20 || now.Sub(s.grown) > soon)
	if s.looked, s.cpu = now, cpu; s.grown.IsZero() {
		s.grown = now
	}
	// A pause that lesser work has earned must not hold a collection's whole heap.
	if s.growth = resident - s.floor; s.growth > s.lastGrowth+s.size/4 {
		s.pause, s.spacing = time.Second, 0
	}
	wait := s.pagedOut.Add(max(s.pause, s.spacing)).Sub(now)
	return quiet && wait <= 0, min(max(wait, shortestLook), longestLook)
}

// flushDue tells whether to try again without the kept pages: because the work seems to have ended,
// or because it is so long ago that writing them takes only half of the allowance.
func (s *sleeper) flushDue(now time.Time) bool {
	kept := s.kept.bytes()
	return kept > 0 && (now.Sub(s.worked) > s.patience || now.Sub(s.flushed) > max(longestPause, timeToEarn(2*kept)))
}

// keep returns which of the function's mapped pages stay through the page-out that is due.
func (s *sleeper) keep(now time.Time, heap, code pageSet) pageSet {
	room := max(s.size/4-s.spared, s.size/32)
	newCode := len(code.minus(s.code)) > 0 && code.bytes()+s.kept.bytes() <= room
	if now.Sub(s.codeSince) > codeLife {
		s.code, s.codeSince = nil, now
	} else if newCode {
		s.code = code.bounded()
	}
	if heap.minus(s.kept).bytes() > s.kept.bytes()/4 {
		s.worked = now
	}
	if s.flushDue(now) {
		s.kept, s.flushed, s.worked, s.patience = nil, now, now, min(2*s.patience, longestPatience)
		return s.code
	}
	s.kept = s.kept.union(s.written[0]).union(s.written[1]).intersect(heap).bounded()
	if s.grown.Sub(s.pagedOut) > soon {
		s.quick, s.pause = nil, max(s.pause/2, time.Second)
		return s.kept.union(s.code)
	}
	if constant := s.kept.union(s.quick.intersect(heap)); constant.bytes()+s.code.bytes() <= room {
		s.kept = constant.bounded()
	}
	// Code that stays from now on will not be the cause again, so that needs little back-off.
	if s.quick = heap.bounded(); !newCode || s.pause < longestLook {
		s.pause = min(2*s.pause, longestPause)
	}
	return s.kept.union(s.code)
}

// settled records a page-out that wrote these pages to disk.
func (s *sleeper) settled(now time.Time, floor int64, written pageSet) {
	s.floor, s.pagedOut, s.grown, s.lastGrowth = floor, now, time.Time{}, s.growth
	if now.Sub(s.since) > soon {
		s.written = [2]pageSet{written.bounded(), s.written[0]}
	}
}
