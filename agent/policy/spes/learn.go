package spes

import (
	"runtime"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/spes/spes/state/history"
)

// model is what has been learned about a function, apart from its links.
type model struct {
	Pattern pattern `json:"pattern"`
	Basis   basis   `json:"basis,omitempty"`
	// Young says that the function was in its first observed slots when it was trained.
	Young bool `json:"young,omitempty"`
	// Settled says that the pattern rests on so much that a new run alone is no reason to train.
	Settled bool `json:"settled,omitempty"`
	// TrainedAt is the slot of the last training, and TrainAt that of the next.
	TrainedAt history.Slot `json:"trained_at"`
	TrainAt   history.Slot `json:"train_at"`
	// Adopted is a peer's pattern.
	Adopted pattern `json:"adopted,omitzero"`
}

// basis says which history a pattern came from.
type basis uint8

const (
	wholeHistory basis = iota
	afterForgetting
	afterShift
	afterAdjusting
)

// borrows reports whether a peer's pattern stands in for local evidence.
func (m *model) borrows() bool { return m.Pattern.Category == unknown && m.Adopted.Category != unknown }

// lesson is the outcome of training or reviewing one function.
type lesson struct {
	model
	links []link
}

// learn trains or reviews the pending functions. Trainers only read the policy, and their lessons
// are applied afterwards, so the result does not depend on how the work was shared.
func (p *Policy) learn(now history.Slot) {
	const batch = 32
	if len(p.pending) == 0 {
		return
	}
	for _, id := range p.pending {
		p.sortGroups(id)
	}
	workers := min(runtime.GOMAXPROCS(0), 1+len(p.pending)/(2*batch))
	for len(p.trainers) < workers {
		p.trainers = append(p.trainers, &trainer{policy: p, settings: &p.settings, timeline: p.timeline})
	}
	lessons := make([]lesson, len(p.pending))
	var taken atomic.Int64
	work := func(t *trainer) {
		for end := int(taken.Add(batch)); end-batch < len(lessons); end = int(taken.Add(batch)) {
			for i := end - batch; i < min(end, len(lessons)); i++ {
				lessons[i] = t.study(p.pending[i], now)
			}
		}
	}
	var running sync.WaitGroup
	for _, t := range p.trainers[1:workers] {
		running.Go(func() { work(t) })
	}
	work(p.trainers[0])
	running.Wait()

	for i, id := range p.pending {
		f, k := &p.functions[id], p.knowledge[id]
		if at := lessons[i].TrainAt; at != k.TrainAt && at != never {
			p.lessons.add(id, at)
		}
		k.model, f.learnedAt, f.pending = lessons[i].model, now, false
		p.setLinks(id, lessons[i].links)
		p.apply(id)
		p.changed(id)
	}
	p.pending = p.pending[:0]
}

// apply compiles a function's model, and starts counting surprises afresh.
func (p *Policy) apply(id history.ID) {
	f, k, s := &p.functions[id], p.knowledge[id], &p.settings
	f.category, f.plan = k.Pattern.Category, s.compile(k.Pattern)
	if f.category == unknown && k.Young {
		f.plan.keep = max(f.plan.keep, int32(s.YoungKeepAlive))
	}
	f.eager = !k.Settled || f.category == alwaysWarm || f.category == unknown
	f.patience = int8(s.MinWaits)
	if !k.Settled || f.category == alwaysWarm || k.Basis == afterShift && f.category.timer() {
		f.patience = 1
	}
	p.guide(id)
}

// guide takes note of a change in the reasons to load a function.
func (p *Policy) guide(id history.ID) {
	k := p.knowledge[id]
	p.functions[id].guided = k.borrows() || len(k.expected) > 0 ||
		slices.ContainsFunc(k.links, func(l link) bool { return l.lag > 0 })
	p.visitBy(id, p.now+1)
}

// changed marks a function's record for the next Save.
func (p *Policy) changed(id history.ID) {
	if k := p.knowledge[id]; !k.unsaved {
		k.unsaved = true
		p.unsaved = append(p.unsaved, id)
	}
}
