package spes

import (
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// Policy is the SPES policy.
type Policy struct {
	// overruled holds the leaders and followers of the links that load nothing.
	overruled map[[2]history.ID]bool

	settings Settings
	timeline *history.Timeline
	// functions and knowledge are indexed by ID. A free ID has nil knowledge.
	functions []function
	knowledge []*knowledge
	byName    map[string]history.ID
	groups    map[groupKey]*group

	// now is the slot last decided. While inStep is false visits and lessons are not kept, and the next
	// Decide visits every function: that is how catching up stays cheap, and how gaps are crossed.
	now              history.Slot
	inStep, observed bool
	visits           wheel
	lessons          calendar
	pending          []history.ID
	changes          []policy.Change
	trainers         []*trainer
	// unsaved holds the functions whose records changed, and removed the names to delete.
	unsaved []history.ID
	removed map[string]bool
	// fetched is never read. It keeps the compiler from dropping the loads in fetch.
	fetched history.Slot
}

// function is what a call or a visit touches. It fills two cache lines; the rest is in knowledge.
type function struct {
	series history.Series
	plan   plan
	// due is the slot of the next visit.
	due history.Slot
	// learnedAt is the slot of the last training or review. Only later calls use up patience,
	// so that replaying the history after a restart counts as the first run did.
	learnedAt history.Slot
	// shortRun and smallRun are the last slots of the latest runs that were too short, and too
	// small, for a successive function.
	shortRun, smallRun history.Slot
	// patience is how many more surprises bring a review. While eager, every new run is one.
	patience int8
	category category
	eager    bool

	known, loaded, pending bool
	// guided says that knowledge has more reasons to load; leads, that it lists followers.
	guided, leads bool
}

// knowledge is the part of a function that only training and reports need.
type knowledge struct {
	history.Function
	model
	links     []link
	followers []history.ID
	expected  []history.Slot
	waits     waitCounts
	// seats are its places in its app's group and in its owner's.
	seats [2]seat
	// saved says that the driver holds a record, and unsaved that it is out of date.
	saved, unsaved bool
}

// New returns a policy that knows no function. The settings must be valid.
func New(settings Settings) *Policy {
	return &Policy{
		settings: settings,
		timeline: history.NewTimeline(settings.HistorySlots),
		byName:   map[string]history.ID{},
		groups:   map[groupKey]*group{},
		removed:  map[string]bool{},
	}
}

func (p *Policy) has(id history.ID) bool {
	return uint(id) < uint(len(p.functions)) && p.functions[id].known
}

// Add implements policy.Policy.
func (p *Policy) Add(id history.ID, described history.Function) {
	if p.has(id) {
		k := p.knowledge[id]
		if k.App != described.App {
			p.leaveGroups(id)
			k.App = described.App
			p.joinGroups(id)
		}
		k.Trigger = described.Trigger
		return
	}
	for int(id) >= len(p.functions) {
		p.functions, p.knowledge = append(p.functions, function{}), append(p.knowledge, nil)
	}
	p.visits.fit(id)
	if described.Since == 0 {
		described.Since = p.timeline.End()
	}
	p.functions[id] = function{known: true, due: never, learnedAt: -never, shortRun: -never, smallRun: -never}
	p.knowledge[id] = &knowledge{Function: described, model: model{Young: true, TrainAt: never}}
	p.byName[described.Name] = id
	p.joinGroups(id)
	p.apply(id)
}

// Remove implements policy.Policy.
func (p *Policy) Remove(id history.ID) {
	if !p.has(id) {
		return
	}
	k := p.knowledge[id]
	p.setLinks(id, nil)
	p.dropLeader(id)
	p.leaveGroups(id)
	delete(p.byName, k.Name)
	if k.saved {
		p.removed[k.Name] = true
	}
	if k.unsaved {
		p.unsaved = slices.DeleteFunc(p.unsaved, func(other history.ID) bool { return other == id })
	}
	if p.functions[id].pending {
		p.pending = slices.DeleteFunc(p.pending, func(other history.ID) bool { return other == id })
	}
	p.functions[id], p.knowledge[id] = function{}, nil
}

// Observe implements policy.Policy.
func (p *Policy) Observe(frame history.Frame) {
	if p.observed && frame.Slot < p.timeline.End() {
		return
	}
	p.observed = true
	p.inStep = p.inStep && frame.Slot == p.now && !frame.Partial
	p.timeline.Observe(frame)
	for calls := range slices.Chunk(frame.Calls, fetchBatch) {
		for _, call := range calls {
			p.fetch(call.ID)
		}
		for _, call := range calls {
			if p.has(call.ID) {
				p.record(call, frame.Slot)
			}
		}
	}
}

// fetchBatch is how many functions are fetched ahead: few enough to stay in the nearest cache.
const fetchBatch = 64

// fetch brings both of a function's cache lines in. In a loop that does nothing else the processor
// waits for many at once, where the branches of record and visit make it wait for each in turn.
func (p *Policy) fetch(id history.ID) {
	if uint(id) < uint(len(p.functions)) {
		f := &p.functions[id]
		p.fetched = f.series.Latest().Last ^ f.due
	}
}

// record adds a call to its function's series, and moves the visits that it affects.
func (p *Policy) record(call history.Call, slot history.Slot) {
	f := &p.functions[call.ID]
	f.loaded = true
	ended := f.series.Add(p.timeline, call.Count)
	begins := f.series.Latest().Slots == 1
	if begins {
		p.beginRun(call.ID, ended, slot)
	}
	if !p.inStep {
		return
	}
	// A visit that comes early does no harm, so within a run it is moved only when it is next.
	due := slot + history.Slot(min(int(f.plan.hold()), p.settings.HistorySlots)) + 1
	if begins || f.due <= slot+1 || f.due > due {
		p.visitAt(call.ID, due)
	}
	if f.leads {
		for _, follower := range p.knowledge[call.ID].followers {
			p.visitBy(follower, slot+1)
		}
	}
}

// beginRun takes note of the run and the wait that a call in slot has ended.
func (p *Policy) beginRun(id history.ID, ended history.Run, slot history.Slot) {
	f := &p.functions[id]
	if ended.Slots > 0 {
		f.shortRun, f.smallRun = p.weakRuns(f, ended)
		if p.timeline.Covers(ended.Last+1, slot) {
			p.knowledge[id].waits.add(ended, int(slot-ended.Last-1))
		}
	}
	if slot < f.learnedAt || f.pending {
		return
	}
	surprise := f.eager ||
		!f.plan.covers(int(slot-ended.Last-1)) && p.timeline.Covers(ended.Last+1, slot)
	if surprise {
		if f.patience--; f.patience <= 0 {
			p.enqueue(id)
		}
	}
}

// weakRuns returns shortRun and smallRun after one more run. A run beside a gap may have been
// longer than it looks, so it does not count.
func (p *Policy) weakRuns(f *function, run history.Run) (short, small history.Slot) {
	short, small = f.shortRun, f.smallRun
	if p.timeline.Covers(run.First()-1, run.Last+2) {
		if int(run.Slots) < p.settings.SuccessiveSlots {
			short = run.Last
		}
		if int64(run.Calls) < int64(p.settings.SuccessiveCalls) {
			small = run.Last
		}
	}
	return short, small
}

func (p *Policy) enqueue(id history.ID) {
	if f := &p.functions[id]; !f.pending {
		f.pending = true
		p.pending = append(p.pending, id)
	}
}

// trainSoon brings a function's next training forward to the next Decide.
func (p *Policy) trainSoon(id history.ID) {
	p.knowledge[id].TrainAt = p.timeline.End()
	p.enqueue(id)
	p.changed(id)
}

// visitBy makes sure that a function is visited in the given slot, or before.
func (p *Policy) visitBy(id history.ID, slot history.Slot) {
	if slot < p.functions[id].due && p.inStep {
		p.visitAt(id, slot)
	}
}

// visitAt moves a function's next visit.
func (p *Policy) visitAt(id history.ID, slot history.Slot) {
	f := &p.functions[id]
	p.visits.cancel(id, f.due)
	f.due = slot
	p.visits.add(id, slot, p.now)
}

// Decide implements policy.Policy.
func (p *Policy) Decide(slot history.Slot) []policy.Change {
	p.changes = p.changes[:0]
	if !p.inStep || slot != p.now+1 {
		p.restart(slot)
	}
	for _, id := range p.lessons.take(slot) {
		if p.has(id) && p.knowledge[id].TrainAt <= slot {
			p.enqueue(id)
		}
	}
	p.learn(slot)
	p.now = slot
	for due := range slices.Chunk(p.visits.take(slot), fetchBatch) {
		for _, id := range due {
			p.fetch(id)
		}
		for _, id := range due {
			if f := &p.functions[id]; f.due == slot && f.known {
				p.visit(id)
			}
		}
	}
	return p.changes
}

// restart rebuilds the schedules, with every function due in slot.
func (p *Policy) restart(slot history.Slot) {
	p.visits.reset()
	p.lessons = calendar{}
	p.now, p.inStep = slot-1, true
	for index, k := range p.knowledge {
		if k == nil {
			continue
		}
		id := history.ID(index)
		p.functions[id].due = never
		p.visitBy(id, slot)
		if k.TrainAt != never {
			p.lessons.add(id, max(slot, k.TrainAt))
		}
	}
}

// visit loads or unloads a function, and schedules the next slot in which that could change.
func (p *Policy) visit(id history.ID) {
	f, d := &p.functions[id], p.demand(id, p.now)
	if d.loaded() != f.loaded {
		f.loaded = d.loaded()
		p.changes = append(p.changes, policy.Change{ID: id, Load: f.loaded})
	}
	if f.due = d.next; f.loaded {
		f.due = d.until
	}
	p.visits.add(id, f.due, p.now)
	if f.category == alwaysWarm && !f.loaded {
		p.trainSoon(id)
	}
}
