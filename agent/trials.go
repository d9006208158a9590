package agent

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/spes/spes/state"
)

const trialSpace = "links"

const (
	// A link is judged by its last trialsKept preloads, once it has had fewestTrials. At least one in
	// trialsPerHit must have met a call.
	trialsKept, fewestTrials, trialsPerHit = 16, 8, 4
	// mostLeaders bounds what peers can make a node remember of one function.
	mostLeaders = 32
)

// outcomes has a letter for each trial, the oldest first.
type outcomes string

const hit, miss outcomes = "y", "n"

func (o outcomes) hits() int     { return strings.Count(string(o), string(hit)) }
func (o outcomes) dropped() bool { return len(o) >= fewestTrials && trialsPerHit*o.hits() < len(o) }

// trials judges links by whether their preloads come true. Calls in one slot have no order, so the
// history alone takes a database for the leader of its web server. A link that is dropped is still
// tried, without the preload, and so can return. It is safe from any goroutine.
type trials struct {
	mu   sync.Mutex
	open map[linkEnds]trial
	// past holds the outcomes by follower, and then by leader.
	past    map[string]map[string]outcomes
	changed map[string]bool
}

type linkEnds struct{ leader, follower string }

// trial is a call that a link has foretold, and that has not come yet.
type trial struct {
	target preloadTarget
	due    time.Time
}

func newTrials() *trials {
	return &trials{open: map[linkEnds]trial{}, past: map[string]map[string]outcomes{}, changed: map[string]bool{}}
}

// begin takes a leader's call, and tells whether the link holds.
func (t *trials) begin(leader string, target preloadTarget, due time.Time) bool {
	// A follower that was called first foretells nothing.
	called, ends := target.wasCalled(), linkEnds{leader, target.name}
	t.mu.Lock()
	defer t.mu.Unlock()
	// A pair may be linked at two lags, and then the longer counts.
	earlier, open := t.open[ends]
	if (!open || target.lag > earlier.target.lag) && !called && len(target.instances) > 0 {
		t.open[ends] = trial{target, due}
	}
	return !t.past[target.name][leader].dropped()
}

// settle ends the trials whose calls have come, or are overdue.
func (t *trials) settle(now time.Time) {
	t.mu.Lock()
	open := maps.Clone(t.open)
	t.mu.Unlock()
	for ends, trial := range open {
		if trial.target.wasCalled() {
			t.end(ends, hit)
		} else if !now.Before(trial.due) {
			t.end(ends, miss)
		}
	}
}

func (t *trials) end(ends linkEnds, outcome outcomes) {
	t.mu.Lock()
	defer t.mu.Unlock()
	delete(t.open, ends)
	leaders := t.past[ends.follower]
	if leaders == nil || len(leaders) >= mostLeaders && leaders[ends.leader] == "" {
		leaders = map[string]outcomes{}
	}
	all := leaders[ends.leader] + outcome
	leaders[ends.leader] = all[max(0, len(all)-trialsKept):]
	t.past[ends.follower], t.changed[ends.follower] = leaders, true
}

func (t *trials) dropped(leader, follower string) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.past[follower][leader].dropped()
}

func (t *trials) explain(follower string) (sentences []string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, leader := range slices.Sorted(maps.Keys(t.past[follower])) {
		if past := t.past[follower][leader]; past.dropped() {
			sentences = append(sentences, fmt.Sprintf("A call of %s no longer preloads it: only %d of the last %d were followed by a call here.", leader, past.hits(), len(past)))
		}
	}
	return sentences
}

func (t *trials) forget(follower string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.past[follower] != nil {
		delete(t.past, follower)
		t.changed[follower] = true
	}
}

// restore leaves out what it cannot read, which is then learned again.
func (t *trials) restore(records []state.Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, record := range records {
		var leaders map[string]outcomes
		if json.Unmarshal(record.Value, &leaders) == nil {
			t.past[record.Key] = leaders
		}
	}
}

func (t *trials) unsaved() (records []state.Record) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for follower := range t.changed {
		record := state.Record{Space: trialSpace, Key: follower}
		if leaders := t.past[follower]; leaders != nil {
			record.Value, _ = json.Marshal(leaders)
		}
		records = append(records, record)
	}
	clear(t.changed)
	return records
}
