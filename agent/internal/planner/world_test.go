package planner

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	mib, page = 1 << 20, 4 << 10
	tick      = 100 * time.Millisecond
	// quiet is how long a function takes to fall asleep once it is told to.
	quiet = 3 * tick
)

// The tiers of a modelled function, in the order in which its LRU gives them up.
const (
	rest = iota
	workingSet
	floor
)

// disk is the modelled swap.
type disk struct {
	fault          time.Duration
	bytesPerSecond int64
}

var fastDisk, cloudDisk = disk{60 * time.Microsecond, 500 * mib}, disk{time.Millisecond, 50 * mib}

func (d disk) bulk(bytes int64) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(d.bytesPerSecond)
}

// modelled is one function under a kernel that is late with everything.
type modelled struct {
	size, resident [3]int64
	dirty          int64
	// A period of zero is never. A timer's calls are predicted, and others come at random.
	period, checkEvery, collectEvery time.Duration
	timer                            bool
	// from is when its calls begin, and phase shifts a timer's.
	from, phase time.Duration
	// strays is how many pages of its rest each call reads at random.
	strays int64
	// keptFor is how much longer than others the policy keeps it after a call.
	keptFor time.Duration

	reading  Reading
	track    Track
	order    Order
	lastUse  time.Duration
	lastCall time.Duration
	unwanted time.Duration
	woken    bool
	// worstCheck is the most faults of any health check.
	worstCheck int64
}

func function(restBytes, workingSetBytes, floorBytes int64, habits modelled) *modelled {
	habits.size = [3]int64{restBytes * mib, workingSetBytes * mib, floorBytes * mib}
	habits.resident, habits.dirty = habits.size, habits.whole()
	return &habits
}

func (m *modelled) held() int64  { return m.resident[rest] + m.resident[workingSet] + m.resident[floor] }
func (m *modelled) whole() int64 { return m.size[rest] + m.size[workingSet] + m.size[floor] }

// world is a node under one limit. With no planner, that limit and the kernel's LRU are all there is.
type world struct {
	functions []*modelled
	disk      disk
	limit     func(at time.Duration) int64
	planned   bool
	keepWarm  bool

	now    time.Duration
	random *rand.Rand
	score
}

type score struct {
	calls, moves              int
	waited                    time.Duration
	written, heldTicks, ticks int64
}

func (w *world) held() (bytes int64) {
	for _, m := range w.functions {
		bytes += m.held()
	}
	return bytes
}

// evict takes up to so many bytes of one tier, and returns how many, and how many it had to write.
func (w *world) evict(m *modelled, tier int, bytes int64) (freed, written int64) {
	freed = max(0, min(bytes, m.resident[tier]))
	written = freed * m.dirty / max(1, m.held())
	m.resident[tier], m.dirty, w.written = m.resident[tier]-freed, m.dirty-written, w.written+written
	return freed, written
}

// enforce is the kernel at the limit. It returns how long whoever asked for memory has to wait.
func (w *world) enforce() (wait time.Duration) {
	excess := w.held() - w.limit(w.now)
	if excess <= 0 {
		return 0
	}
	byAge := slices.SortedStableFunc(slices.Values(w.functions), func(a, b *modelled) int { return cmp.Compare(a.lastUse, b.lastUse) })
	for tier := range 3 {
		for _, m := range byAge {
			freed, written := w.evict(m, tier, excess)
			excess, wait = excess-freed, wait+w.disk.bulk(written)
		}
	}
	return wait
}

// use faults in the tiers from one up, and returns the faults.
func (w *world) use(m *modelled, from int, most int64) (faults int64) {
	for tier := from; tier <= floor; tier++ {
		bytes := min(m.size[tier]-m.resident[tier], (most-faults)*page)
		m.resident[tier], faults = m.resident[tier]+bytes, faults+bytes/page
	}
	m.reading.Faults, m.lastUse = m.reading.Faults+faults, w.now
	return faults
}

// fetch reads a tier in bulk, if it fits.
func (w *world) fetch(m *modelled, tier int) (took time.Duration) {
	bytes := max(0, min(m.size[tier]-m.resident[tier], w.limit(w.now)-w.held()))
	m.resident[tier] += bytes
	m.reading.Unfetched = m.resident[tier] < m.size[tier]
	return w.disk.bulk(bytes)
}

func (w *world) wake(m *modelled) (took time.Duration) {
	m.reading.Asleep, m.order.Move, m.unwanted, m.woken = false, Stay, 0, true
	if m.reading.WorkingSet > 0 {
		took = w.fetch(m, workingSet)
	}
	return took
}

func (w *world) call(m *modelled) {
	var wait time.Duration
	if m.reading.Asleep {
		wait = w.wake(m)
	}
	if m.woken {
		m.reading.WorkingSet = m.size[workingSet] + m.size[floor]
	}
	faults := w.use(m, workingSet, 1<<30) + w.use(m, rest, m.strays*(m.size[rest]-m.resident[rest])/max(1, m.size[rest]))
	wait += time.Millisecond + time.Duration(faults)*w.disk.fault + w.enforce()
	m.dirty, m.lastCall = min(m.held(), m.dirty+m.size[workingSet]/2), w.now
	m.reading.Calls, m.reading.Answers, m.reading.Waited = m.reading.Calls+1, m.reading.Answers+1, m.reading.Waited+wait
	w.calls, w.waited = w.calls+1, w.waited+wait
}

func every(period, now time.Duration) bool { return period > 0 && now%period == 0 }

func (w *world) live(m *modelled) {
	if m.period > 0 && w.now >= m.from && (m.timer && every(m.period, w.now+m.phase) || !m.timer && w.random.Int64N(int64(m.period/tick)) == 0) {
		w.call(m)
	}
	if every(m.checkEvery, w.now) {
		m.reading.Probes++
		m.worstCheck = max(m.worstCheck, w.use(m, floor, 1<<30))
	}
	// A collection goes through the heap for up to two seconds, and dirties the same tenth of it.
	if m.collectEvery > 0 && w.now%m.collectEvery >= m.collectEvery-2*time.Second {
		w.use(m, rest, int64(tick/w.disk.fault))
		m.dirty = max(m.dirty, m.held()/10)
	}
	w.enforce()
}

// obey does a tick's worth of the last order.
func (w *world) obey(m *modelled) {
	switch m.order.Move {
	case Shrink, ShrinkHeap, ShrinkFiles:
		excess := min(m.held()-m.order.Bytes, w.disk.bytesPerSecond/int64(time.Second/tick))
		for tier := range 3 {
			freed, written := w.evict(m, tier, excess)
			excess, m.reading.Written = excess-freed, m.reading.Written+written
		}
		if m.held() > m.order.Bytes {
			return
		}
	case DropClean:
		m.resident = [3]int64{rest: m.dirty}
	case FetchWorkingSet:
		w.fetch(m, workingSet)
		m.reading.Unfetched = false
	case FetchHeap, Refill, ShowHeap:
		w.fetch(m, rest)
		w.fetch(m, workingSet)
	}
	m.order.Move = Stay
}

// demand is a policy that keeps a function for ten seconds, and loads a timer a second early.
func (w *world) demand(m *modelled) Function {
	f := Function{Reading: m.reading, Track: m.track, Pools: []int{1}, Lingers: w.keepWarm, Wanted: w.now-m.lastCall < 10*time.Second+m.keptFor}
	f.Held, f.Whole, f.Heap, f.Swapped, f.Left = m.held(), m.whole(), m.whole(), m.whole()-m.held(), 1<<50
	f.Moving, f.InUse = m.order.Move != Stay, w.now-m.lastCall < 5*tick && m.reading.Calls > 0
	prospect := Prospect{Idle: int64((w.now - m.lastCall) / time.Second), Stake: 0.1}
	if m.period > 0 && m.reading.Calls > 0 {
		prospect.Chance = min(1, float64(time.Second)/float64(m.period))
	}
	if m.timer && m.reading.Calls > 1 {
		if f.Wanted, prospect.Chance = m.period-(w.now+m.phase)%m.period <= time.Second, 0; f.Wanted {
			prospect.Chance = 1
		}
	}
	if m.timer {
		prospect.Ahead = int64((m.period - (w.now+m.phase)%m.period) / time.Second)
	}
	if prospect.Wanted = f.Wanted; m.strays > 0 {
		// A policy's chances come and go.
		prospect.Chance *= 0.7 + 0.3*w.random.Float64()
	}
	f.Value, f.Demand = prospect.Value(), prospect.Demand(1)
	return f
}

func (w *world) plan() (hurry bool) {
	var functions []Function
	for _, m := range w.functions {
		functions = append(functions, w.demand(m))
	}
	plan := Make(time.Unix(1e9, 0).Add(w.now), Node{Free: []int64{1 << 50, w.limit(w.now) - w.held()}, KeepWarm: w.keepWarm, Disk: true, Request: w.disk.fault}, functions)
	for at, order := range plan.Orders {
		m := w.functions[at]
		if m.track = order.Track; order.Move != Stay {
			m.order, w.moves = order, w.moves+1
		}
		switch {
		case order.Load && m.reading.Asleep:
			w.wake(m)
			w.moves++
		case order.Load || m.reading.Asleep || functions[at].InUse:
			m.unwanted = 0
		case m.unwanted == 0:
			m.unwanted = w.now
		case w.now-m.unwanted >= quiet:
			m.reading.Asleep, m.order = true, Order{Move: Shrink, Bytes: order.AsleepBytes}
			w.moves++
		}
		hurry = hurry || m.order.Move != Stay
	}
	return hurry || plan.Hurry
}

// run goes on for a time, and returns how that time went.
func (w *world) run(length time.Duration) score {
	w.score = score{}
	for end, hurry := w.now+length, false; w.now < end; {
		w.now += tick
		for _, m := range w.functions {
			w.obey(m)
			w.live(m)
		}
		if w.planned && (hurry || every(time.Second, w.now)) {
			hurry = w.plan()
		}
		w.heldTicks, w.ticks = w.heldTicks+w.held(), w.ticks+1
	}
	return w.score
}

func (s score) meanWait() time.Duration { return s.waited / time.Duration(max(1, s.calls)) }
func (s score) meanHeld() int64         { return s.heldTicks / s.ticks }
