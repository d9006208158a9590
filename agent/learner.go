package agent

import (
	"cmp"
	"fmt"
	"iter"
	"math"
	"slices"
	"strings"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

// maxFunctions bounds the histories that a node keeps. Past it, those longest gone are forgotten.
const maxFunctions = 10_000

// learner keeps the functions and drives the policy, as the simulator does.
type learner struct {
	// byID has nil for an id that is free.
	byID   []*function
	byName map[string]*function
	// policy wraps inner, which is the one to ask for the optional interfaces.
	policy *budget.Policy
	inner  policy.Policy
	links  []policy.Link
	// halfLearned is set while the policy lacks history that the disk would not give or take.
	halfLearned bool
	// forgotten is what the store has yet to be told.
	forgotten state.Batch
}

func newLearner() *learner { return &learner{byName: map[string]*function{}} }

func (l *learner) functions() iter.Seq[*function] {
	return func(yield func(*function) bool) {
		for _, f := range l.byID {
			if f != nil && !yield(f) {
				return
			}
		}
	}
}

func (l *learner) place(stored state.Function) *function {
	f := &function{Function: stored, seen: max(stored.LastCall, stored.Since)}
	f.clearInstances()
	l.byID = append(l.byID, make([]*function, max(0, int(f.ID)+1-len(l.byID)))...)
	l.byID[f.ID], l.byName[f.Name] = f, f
	return f
}

// enrol returns the function of that name, which it adds if it is new.
func (l *learner) enrol(name string, since history.Slot) *function {
	if f := l.byName[name]; f != nil {
		return f
	}
	id := slices.Index(l.byID, nil)
	if id < 0 {
		id = len(l.byID)
	}
	owner, _, _ := strings.Cut(name, "/")
	f := l.place(state.Function{ID: history.ID(id), Function: history.Function{Name: name, Owner: owner, Since: since}})
	f.unsaved, f.keepUntil = true, since+keepAliveSlots+1
	return f
}

// introduce enrols a container's function, and tells the policy what is new about it.
func (l *learner) introduce(labels lifecycle.Labels, slot history.Slot) *function {
	f := l.enrol(labels.Function, slot)
	if f.App != labels.App || f.Trigger != labels.Trigger {
		f.App, f.Trigger, f.unsaved = labels.App, labels.Trigger, true
		l.policy.Add(f.ID, f.Function.Function)
	}
	return f
}

// forgetGone drops the functions that have had no container since before the given slot.
func (l *learner) forgetGone(before history.Slot, space string) {
	var gone []*function
	for f := range l.functions() {
		if len(f.instances) == 0 {
			gone = append(gone, f)
		}
	}
	slices.SortFunc(gone, func(a, b *function) int { return cmp.Compare(a.seen, b.seen) })
	for _, f := range gone {
		if f.seen >= before && len(l.byName) <= maxFunctions {
			return
		}
		l.policy.Remove(f.ID)
		l.byID[f.ID] = nil
		delete(l.byName, f.Name)
		l.forgotten.Forget = append(l.forgotten.Forget, f.ID)
		l.forgotten.Records = append(l.forgotten.Records, state.Record{Space: space, Key: f.Name})
	}
}

// endSlot returns the frame of the slot that has ended.
func (l *learner) endSlot(slot history.Slot, partial bool) history.Frame {
	frame := history.Frame{Slot: slot, Partial: partial}
	for f := range l.functions() {
		if calls := f.endSlot(slot); calls > 0 {
			frame.Calls = append(frame.Calls, history.Call{ID: f.ID, Count: uint32(min(calls, math.MaxUint32))})
		}
	}
	return frame
}

func (l *learner) observe(frame history.Frame) {
	l.policy.Observe(frame)
	for _, call := range frame.Calls {
		l.byID[call.ID].loaded = true
	}
}

// decide returns the functions that the policy has just loaded.
func (l *learner) decide(slot history.Slot) (preloads []history.ID) {
	for _, change := range l.policy.Decide(slot) {
		if l.byID[change.ID].loaded = change.Load; change.Load {
			preloads = append(preloads, change.ID)
		}
	}
	if linker, ok := l.inner.(policy.Linker); ok {
		l.links = linker.Links()
	}
	return preloads
}

// unsaved returns all that the store has yet to be told, but for frames.
func (l *learner) unsaved(space string) state.Batch {
	batch := l.forgotten
	l.forgotten = state.Batch{}
	for f := range l.functions() {
		if f.unsaved {
			batch.Functions, f.unsaved = append(batch.Functions, f.Function), false
		}
	}
	if keeper, ok := l.inner.(policy.Keeper); ok && !l.halfLearned {
		for _, record := range keeper.Save() {
			batch.Records = append(batch.Records, state.Record{Space: space, Key: record.Key, Value: record.Value})
		}
	}
	return batch
}

// find takes an id, or a bare name that is unique. Deployed functions come first.
func (l *learner) find(name string) (*function, error) {
	if f := l.byName[name]; f != nil {
		return f, nil
	}
	var matches []*function
	for f := range l.functions() {
		if f.Name == f.Owner+"/"+name {
			matches = append(matches, f)
		}
	}
	if deployed := slices.DeleteFunc(slices.Clone(matches), func(f *function) bool { return len(f.instances) == 0 }); len(deployed) > 0 {
		matches = deployed
	}
	switch len(matches) {
	case 0:
		return nil, fmt.Errorf("no managed function is named %q; spes status lists them", name)
	case 1:
		return matches[0], nil
	default:
		return nil, fmt.Errorf("%q is ambiguous: say %q or %q", name, matches[0].Name, matches[1].Name)
	}
}
