package spes

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

const recordVersion = 1

// record is the stored form of what was learned about one function. It names leaders, because IDs
// do not outlive the process.
type record struct {
	Version int `json:"version"`
	model
	LearnedAt history.Slot `json:"learned_at"`
	Links     []storedLink `json:"links,omitempty"`
}

type storedLink struct {
	Leader string  `json:"leader"`
	Lag    int     `json:"lag"`
	Rate   float64 `json:"rate"`
	Trial  bool    `json:"trial,omitempty"`
}

// Save implements policy.Keeper.
func (p *Policy) Save() []policy.Record {
	var records []policy.Record
	for _, name := range slices.Sorted(maps.Keys(p.removed)) {
		if id, back := p.byName[name]; !back || !p.knowledge[id].unsaved {
			records = append(records, policy.Record{Key: name})
		}
	}
	clear(p.removed)
	for _, id := range p.unsaved {
		k := p.knowledge[id]
		r := record{Version: recordVersion, model: k.model, LearnedAt: p.functions[id].learnedAt}
		for _, l := range k.links {
			r.Links = append(r.Links, storedLink{p.knowledge[l.leader].Name, l.lag, l.rate, l.trial})
		}
		// Only a number that is not finite could fail, and none is ever computed or restored.
		value, _ := json.Marshal(r)
		records = append(records, policy.Record{Key: k.Name, Value: value})
		k.saved, k.unsaved = true, false
	}
	p.unsaved = p.unsaved[:0]
	return records
}

// Restore implements policy.Keeper. It drops the links from leaders that no longer exist.
func (p *Policy) Restore(saved policy.Record) error {
	id, ok := p.byName[saved.Key]
	if !ok {
		return fmt.Errorf("spes record for %q: no such function", saved.Key)
	}
	var r record
	err := json.Unmarshal(saved.Value, &r)
	if err == nil {
		err = r.check()
	}
	if err != nil {
		return fmt.Errorf("spes record for %q: %w", saved.Key, err)
	}
	var links []link
	for _, l := range r.Links {
		if leader, ok := p.byName[l.Leader]; ok && leader != id {
			links = append(links, link{leader, l.Lag, l.Rate, l.Trial})
		}
	}
	k := p.knowledge[id]
	k.model, k.saved = r.model, true
	p.functions[id].learnedAt = r.LearnedAt
	p.inStep = false
	p.setLinks(id, links)
	p.apply(id)
	return nil
}

func (r *record) check() error {
	switch {
	case r.Version != recordVersion:
		return fmt.Errorf("version %d, and this release reads %d", r.Version, recordVersion)
	case !r.Pattern.valid() || !r.Adopted.valid() || r.Basis > afterAdjusting:
		return errors.New("a pattern is out of range")
	case len(r.Links) > 2*maxLeaders || slices.ContainsFunc(r.Links, func(l storedLink) bool {
		return l.Lag < 0 || l.Lag > maxLag || l.Rate < 0 || l.Rate > 1
	}):
		return errors.New("a link is out of range")
	}
	return nil
}

// valid reports whether a pattern from outside is safe to compile.
func (p pattern) valid() bool {
	if p.Category > newlyPossible || p.Deviation < 0 || p.Evidence < 0 || p.Evidence > maxSlots {
		return false
	}
	if len(p.Values) == 0 {
		return p.Category != regular
	}
	return p.Category.predicts() && len(p.Values) <= maxModes && slices.IsSorted(p.Values) &&
		p.Values[0] > 0 && p.Values[len(p.Values)-1] <= maxSlots
}
