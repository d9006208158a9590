package spes

import (
	"slices"
	"strings"

	"github.com/spes/spes/state/history"
)

// groupKey names an app or an owner.
type groupKey struct{ app, owner string }

// group is the functions of one app or owner. They are sorted by name before training, so that
// the choice of candidates does not depend on IDs or on the order of arrival.
type group struct {
	members []history.ID
	sorted  bool
}

func (k *knowledge) groupKeys() [2]groupKey { return [2]groupKey{{app: k.App}, {owner: k.Owner}} }

func (p *Policy) joinGroups(id history.ID) {
	for _, key := range p.knowledge[id].groupKeys() {
		if key == (groupKey{}) {
			continue
		}
		if p.groups[key] == nil {
			p.groups[key] = &group{}
		}
		g := p.groups[key]
		g.members, g.sorted = append(g.members, id), false
	}
}

func (p *Policy) leaveGroups(id history.ID) {
	for _, key := range p.knowledge[id].groupKeys() {
		if g := p.groups[key]; g != nil {
			g.members = slices.DeleteFunc(g.members, func(member history.ID) bool { return member == id })
			if len(g.members) == 0 {
				delete(p.groups, key)
			}
		}
	}
}

func (p *Policy) compareNames(a, b history.ID) int {
	return strings.Compare(p.knowledge[a].Name, p.knowledge[b].Name)
}

func (p *Policy) sortGroups(id history.ID) {
	for _, key := range p.knowledge[id].groupKeys() {
		if g := p.groups[key]; g != nil && !g.sorted {
			slices.SortFunc(g.members, p.compareNames)
			g.sorted = true
		}
	}
}

// candidates appends the functions that may lead id: first its app's, then its owner's. Of a group
// too large for the limit it takes those nearest by name, as a workflow's names tend to be.
func (p *Policy) candidates(dst []history.ID, id history.ID) []history.ID {
	k, limit := p.knowledge[id], p.settings.LinkCandidates
	for _, key := range k.groupKeys() {
		g := p.groups[key]
		if g == nil {
			continue
		}
		at, _ := slices.BinarySearchFunc(g.members, id, p.compareNames)
		for step := 1; step < len(g.members) && len(dst) < limit; step++ {
			offset := (step + 1) / 2
			if step%2 == 0 {
				offset = len(g.members) - offset
			}
			other := g.members[(at+offset)%len(g.members)]
			if other != id && (key.app != "" || k.App == "" || p.knowledge[other].App != k.App) {
				dst = append(dst, other)
			}
		}
	}
	return dst
}
