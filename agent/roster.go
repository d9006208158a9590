package agent

import (
	"cmp"
	"errors"
	"fmt"
	"iter"
	"slices"
	"strings"

	"github.com/spes/spes/internal/nearest"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

// maxFunctions bounds the histories that a node keeps. Past it, those longest gone are forgotten.
const maxFunctions = 10_000

// roster keeps the functions, by id and by name.
type roster struct {
	// byID has nil for an id that is free.
	byID   []*function
	byName map[string]*function
	dryRun bool
}

func (r *roster) functions() iter.Seq[*function] {
	return func(yield func(*function) bool) {
		for _, f := range r.byID {
			if f != nil && !yield(f) {
				return
			}
		}
	}
}

func (r *roster) place(stored state.Function) *function {
	f := &function{Function: stored, seen: max(stored.LastCall, stored.Since)}
	// It stays as it is until the first decision.
	f.wish.Load = true
	if r.dryRun {
		f.rehearsal = &rehearsal{}
	}
	f.clearInstances()
	r.byID = append(r.byID, make([]*function, max(0, int(f.ID)+1-len(r.byID)))...)
	r.byID[f.ID], r.byName[f.Name] = f, f
	return f
}

// enrol returns the function of that name, which it adds if it is new.
func (r *roster) enrol(name string, since history.Slot) *function {
	if f := r.byName[name]; f != nil {
		return f
	}
	id := slices.Index(r.byID, nil)
	if id < 0 {
		id = len(r.byID)
	}
	owner, _, _ := strings.Cut(name, "/")
	f := r.place(state.Function{ID: history.ID(id), Function: history.Function{Name: name, Owner: owner, Since: since}})
	f.unsaved, f.keepUntil = true, since+keepAliveSlots+1
	return f
}

// dropGone drops, and returns, the functions that have had no container since before the given slot.
func (r *roster) dropGone(before history.Slot) (gone []*function) {
	for f := range r.functions() {
		if len(f.instances) == 0 {
			gone = append(gone, f)
		}
	}
	slices.SortFunc(gone, func(a, b *function) int { return cmp.Compare(a.seen, b.seen) })
	for at, f := range gone {
		if f.seen >= before && len(r.byName) <= maxFunctions {
			return gone[:at]
		}
		r.byID[f.ID] = nil
		delete(r.byName, f.Name)
	}
	return gone
}

// endSlot returns the frame of the slot that has ended.
func (r *roster) endSlot(slot history.Slot, partial bool) history.Frame {
	frame := history.Frame{Slot: slot, Partial: partial}
	for f := range r.functions() {
		if calls := f.endSlot(slot); calls.Count > 0 {
			frame.Calls = append(frame.Calls, calls)
		}
	}
	return frame
}

// known drops the calls of functions that are forgotten here and not yet in the store.
func (r *roster) known(frame history.Frame) history.Frame {
	frame.Calls = slices.DeleteFunc(frame.Calls, func(call history.Call) bool {
		return int(call.ID) >= len(r.byID) || r.byID[call.ID] == nil
	})
	return frame
}

var errAmbiguous = errors.New("ambiguous")

// find takes an id, or a bare name that is unique. Deployed functions come first.
func (r *roster) find(name string) (*function, error) {
	if f := r.byName[name]; f != nil {
		return f, nil
	}
	var matches []*function
	for f := range r.functions() {
		if f.Name == f.Owner+"/"+name {
			matches = append(matches, f)
		}
	}
	if deployed := slices.DeleteFunc(slices.Clone(matches), func(f *function) bool { return len(f.instances) == 0 }); len(deployed) > 0 {
		matches = deployed
	}
	switch len(matches) {
	case 0:
		return nil, fmt.Errorf("no managed function is named %.200q; %s", name, r.suggest(name))
	case 1:
		return matches[0], nil
	default:
		return nil, fmt.Errorf("%q is %w: say %q or %q", name, errAmbiguous, matches[0].Name, matches[1].Name)
	}
}

func (r *roster) suggest(typed string) string {
	// Anyone who can reach the page may ask, and the loop waits meanwhile.
	const longestCompared = 100
	var names []string
	for f := range r.functions() {
		if len(f.instances) > 0 && len(typed) <= longestCompared {
			names = append(names, f.Name, strings.TrimPrefix(f.Name, f.Owner+"/"))
		}
	}
	if meant := nearest.Name(typed, names); meant != "" {
		return fmt.Sprintf("did you mean %q?", meant)
	}
	return "spes status lists them"
}
