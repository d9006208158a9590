package replay

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spes/spes/state/history"
)

// assemble joins files into a trace.
func assemble(parts []*part, functions *roster, note func(string)) (*Trace, error) {
	first := parts[0]
	t := &Trace{Slot: first.slot, Relative: first.layout == azure2019 || first.layout == azure2021}
	var (
		logs  extent
		skips skipped
		calls int64
	)
	nameless := nameRoutes(parts, functions, &skips)
	for _, p := range parts {
		switch {
		case p.layout != first.layout:
			return nil, fmt.Errorf("%s is %s but %s is %s: read them one at a time", first.name, first.layout, p.name, p.layout)
		case p.slot != first.slot:
			return nil, fmt.Errorf("%s has slots of %v but %s of %v: choose one length with --slot", first.name, first.slot, p.name, p.slot)
		case p.undated && len(parts) > 1:
			return nil, fmt.Errorf("%s: its name does not tell its day: name the files like d01.csv, d02.csv", p.name)
		}
		t.observed, t.partial = append(t.observed, p.observed...), append(t.partial, p.partial...)
		skips.absorb(p.skipped)
		calls += p.calls
		if err := logs.absorb(p.extent); err != nil {
			return nil, err
		}
	}
	if logs.earliest.line != 0 {
		t.observed = append(t.observed, stretch{history.SlotAt(logs.earliest.at, t.Slot), history.SlotAt(logs.latest.at, t.Slot) + 1})
		// Nobody has a log from 1970: these times count from the start of a run.
		t.Relative = t.Relative || logs.latest.at.Unix() < maxSpanDays*86400
	}
	t.observed, t.partial = t.observed.merged(), t.partial.merged()
	entries := functions.settle()
	slots := t.observed.before(never)
	switch {
	case len(entries) == 0 && skips.unmatched.lines+skips.unserved.lines > 0:
		return nil, skips.errNoCall(first.guide.FunctionPattern)
	case len(entries) == 0 && !first.exported:
		return nil, fmt.Errorf("%s: there are no rows below the header", first.name)
	case len(entries) > maxFunctions:
		return nil, fmt.Errorf("the trace has %d functions, more than the limit of %d", len(entries), maxFunctions)
	case slots > maxSlots:
		return nil, fmt.Errorf("the trace has %d slots of %v, more than the limit of %d: choose a longer --slot", slots, t.Slot, maxSlots)
	case int64(slots)*int64(len(entries)) > maxFunctionSlots:
		return nil, fmt.Errorf("%d functions times %d slots is more than the limit of %d", len(entries), slots, int64(maxFunctionSlots))
	}
	t.fill(entries)
	t.exported, t.coarse = first.exported, slices.ContainsFunc(parts, (*part).coarse)
	if note != nil {
		for _, p := range parts {
			for _, message := range p.notes {
				note(message)
			}
		}
		if nameless {
			noteNameless(skips, len(entries), note)
		}
		noteRequests(skips, calls, entries, note)
		if first.layout == accessLog {
			noteNeverFound(entries, note)
		}
		noteOverlap(parts, note)
		noteFinerSlots(parts, note)
		if logs.latest.at.After(time.Now().Add(2 * day)) {
			note(fmt.Sprintf("%v lies in the future: is it a date that was read as a Unix time?", logs.latest))
		}
		t.noteSilence(logs, note)
		if !first.exported {
			noteLookalikes(t.Functions, note)
		}
	}
	return t, nil
}

// roster has one entry for each function of the files that have been read.
type roster struct {
	mutex   sync.Mutex // guards the rest while files are being read
	known   map[identity]*entry
	entries []*entry
}

type identity struct{ name, app, owner string }

// take moves a file's functions in at once, so that no function is held once for every day.
// The order of the files makes no difference.
func (r *roster) take(p *part) {
	r.mutex.Lock()
	defer r.mutex.Unlock()
	if r.known == nil {
		r.known = make(map[identity]*entry, len(p.entries))
	}
	for _, e := range p.entries {
		key := identity{e.Name, e.App, e.Owner}
		if earlier := r.known[key]; earlier != nil {
			earlier.absorb(e)
		} else {
			r.known[key], r.entries = e, append(r.entries, e)
		}
	}
	p.entries, p.index = nil, nil
}

// settle returns the functions, under unique names.
func (r *roster) settle() []*entry {
	namesakes := make(map[string][]*entry, len(r.entries))
	for _, e := range r.entries {
		namesakes[e.Name] = append(namesakes[e.Name], e)
	}
	// Rows that leave the app or owner blank belong to the one function that they can mean.
	entries := slices.DeleteFunc(r.entries, func(e *entry) bool {
		same := namesakes[e.Name]
		if len(same) != 2 {
			return false
		}
		other := same[1-slices.Index(same, e)]
		if cmp.Or(e.App, other.App) != other.App || cmp.Or(e.Owner, other.Owner) != other.Owner {
			return false
		}
		other.absorb(e)
		namesakes[e.Name] = nil
		return true
	})
	for _, e := range entries {
		if len(namesakes[e.Name]) > 1 {
			e.Name = e.Owner + "/" + e.App + "/" + e.Name
		}
	}
	return entries
}

// fill numbers the functions in the order in which they appear, so that an ID tells nothing about
// the future or the order of rows.
func (t *Trace) fill(entries []*entry) {
	_, end := t.Bounds()
	for _, e := range entries {
		calls := join(e.pieces)
		e.pieces = []series{calls}
		if calls.tokens != nil {
			e.Since = min(e.Since, calls.first)
		} else if e.Since == never {
			e.Since = end
		}
	}
	slices.SortFunc(entries, func(a, b *entry) int {
		return cmp.Or(cmp.Compare(a.Since, b.Since), cmp.Compare(a.Owner, b.Owner), cmp.Compare(a.App, b.App), cmp.Compare(a.Name, b.Name))
	})
	for _, e := range entries {
		t.Functions, t.calls = append(t.Functions, e.Function), append(t.calls, e.pieces[0])
		t.measured, t.pinned = append(t.measured, e.measured), append(t.pinned, e.pinned)
	}
}
