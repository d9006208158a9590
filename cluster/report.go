package cluster

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spes/spes/state/history"
)

// Limits on a report. They bind this node's own reports as well as those of its peers.
const (
	// horizon is the age, in slots, at which evidence expires: a week of one-minute slots.
	horizon      = 7 * 24 * 60
	maxCalls     = 128
	maxSpans     = 64
	maxFunctions = 1024
	maxLeaders   = 8
	maxLag       = 10
	maxWaits     = 16
	maxWait      = 1 << 20
	maxEvidence  = 1 << 20
	maxName      = 255
)

// version orders what one origin says. It is the origin's clock in microseconds, so that a node
// which lost its database still outranks its former self.
type version int64

func versionAt(t time.Time) version { return version(t.UnixMicro()) }

// reportKey names what one node, the origin, says about one group of functions.
type reportKey struct{ origin, group string }

// report is the unit of replication. Only its origin writes it, and a written one never changes,
// so it can be read without a lock.
type report struct {
	reportKey
	version version
	// watched holds the slots whose silence the origin vouches for.
	watched spans
	// functions is sorted by name.
	functions []replica
}

// replica is one function on one node.
type replica struct {
	description
	// calls holds the latest active slots, oldest first.
	calls []history.Slot
}

// description is the part of a replica that seldom changes.
type description struct {
	name, trigger string
	since         history.Slot
	profile       Profile
	// local holds the links of the origin's own policy, which a peer may adopt.
	local []Lead
	// follows holds the links that the origin acts on. It asks for those leaders' calls.
	follows []Lead
}

func (d description) equal(other description) bool {
	return d.name == other.name && d.trigger == other.trigger && d.since == other.since &&
		d.profile.Category == other.profile.Category && d.profile.Evidence == other.profile.Evidence &&
		slices.Equal(d.profile.Waits, other.profile.Waits) &&
		slices.Equal(d.local, other.local) && slices.Equal(d.follows, other.follows)
}

// delta turns one version of its sender's report into the next. It only saves bytes: a node that
// lacks the base asks for the whole report.
type delta struct {
	group         string
	base, version version
	removed       []string
	changed       []description
	// slot is the slot that ended, or zero when only descriptions changed.
	slot    history.Slot
	watched bool
	// called indexes the functions of the resulting report.
	called []int
}

func (r *report) find(name string) (int, bool) {
	return slices.BinarySearchFunc(r.functions, name, func(f replica, name string) int {
		return cmp.Compare(f.name, name)
	})
}

// apply returns the report that follows r. The origin and its peers both run it, so they agree.
func (r *report) apply(d delta) (*report, error) {
	next := &report{r.reportKey, d.version, r.watched, slices.Clone(r.functions)}
	for _, name := range d.removed {
		if i, ok := next.find(name); ok {
			next.functions = slices.Delete(next.functions, i, i+1)
		}
	}
	for _, changed := range d.changed {
		i, ok := next.find(changed.name)
		if !ok {
			next.functions = slices.Insert(next.functions, i, replica{})
		}
		next.functions[i].description = changed
	}
	if len(next.functions) > maxFunctions {
		return nil, errors.New("too many functions in one app")
	}
	if d.slot == 0 {
		return next, nil
	}
	// Slots after d.slot exist only if the origin's clock was set back, and are then wrong.
	kept := span{d.slot - horizon, d.slot}
	next.watched = r.watched.within(kept)
	if d.watched {
		next.watched = last(next.watched.union(spans{{d.slot, d.slot}}), maxSpans)
	}
	for i := range next.functions {
		next.functions[i].calls = kept.cut(next.functions[i].calls)
	}
	for _, i := range d.called {
		if i >= len(next.functions) {
			return nil, errors.New("a call of a function that the report does not hold")
		}
		if calls := next.functions[i].calls; len(calls) == 0 || calls[len(calls)-1] != d.slot {
			next.functions[i].calls = slices.Concat(last(calls, maxCalls-1), []history.Slot{d.slot})
		}
	}
	return next, nil
}

// latest returns the last slot of which the report says anything.
func (r *report) latest() history.Slot {
	var latest history.Slot
	for _, s := range last(r.watched, 1) {
		latest = s.last
	}
	for _, f := range r.functions {
		for _, slot := range last(f.calls, 1) {
			latest = max(latest, slot)
		}
	}
	return latest
}

func last[S ~[]E, E any](s S, n int) S { return s[max(0, len(s)-n):] }

// span is a run of slots, both ends included.
type span struct{ first, last history.Slot }

// cut returns the part of the sorted slots that lies in s.
func (s span) cut(slots []history.Slot) []history.Slot {
	from, _ := slices.BinarySearch(slots, s.first)
	to, _ := slices.BinarySearch(slots, s.last+1)
	return slots[from:max(from, to)]
}

// spans is a set of slots, as sorted runs that do not touch.
type spans []span

func (s spans) has(slot history.Slot) bool {
	i, _ := slices.BinarySearchFunc(s, slot, func(run span, slot history.Slot) int {
		return cmp.Compare(run.last, slot)
	})
	return i < len(s) && s[i].first <= slot
}

func (s spans) within(bounds span) spans {
	var inside spans
	for _, run := range s {
		if run = (span{max(run.first, bounds.first), min(run.last, bounds.last)}); run.first <= run.last {
			inside = append(inside, run)
		}
	}
	return inside
}

func (s spans) union(other spans) spans {
	all := slices.Concat(s, other)
	slices.SortFunc(all, func(a, b span) int { return cmp.Compare(a.first, b.first) })
	joined := all[:0]
	for _, run := range all {
		if end := len(joined) - 1; end >= 0 && run.first <= joined[end].last+1 {
			joined[end].last = max(joined[end].last, run.last)
		} else {
			joined = append(joined, run)
		}
	}
	return joined
}

// validText tells whether s is safe to keep, log and print.
func validText(s string) bool {
	return len(s) <= maxName && utf8.ValidString(s) &&
		!strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) })
}

func validName(s string) bool { return s != "" && validText(s) }
