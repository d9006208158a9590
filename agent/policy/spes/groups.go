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

// seat is a function's place in a group, if it has one. The index holds while the group is sorted.
type seat struct {
	group *group
	index int
}

func (k *knowledge) groupKeys() [2]groupKey { return [2]groupKey{{app: k.App}, {owner: k.Owner}} }

func (p *Policy) joinGroups(id history.ID) {
	k := p.knowledge[id]
	for kind, key := range k.groupKeys() {
		if key == (groupKey{}) {
			continue
		}
		if p.groups[key] == nil {
			p.groups[key] = &group{}
		}
		g := p.groups[key]
		g.members, g.sorted = append(g.members, id), false
		k.seats[kind].group = g
	}
}

func (p *Policy) leaveGroups(id history.ID) {
	k := p.knowledge[id]
	for _, key := range k.groupKeys() {
		if g := p.groups[key]; g != nil {
			g.members, g.sorted = slices.DeleteFunc(g.members, func(member history.ID) bool { return member == id }), false
			if len(g.members) == 0 {
				delete(p.groups, key)
			}
		}
	}
	clear(k.seats[:])
}

func (p *Policy) sortGroups(id history.ID) {
	for kind, seat := range p.knowledge[id].seats {
		if g := seat.group; g != nil && !g.sorted {
			slices.SortFunc(g.members, func(a, b history.ID) int {
				return strings.Compare(p.knowledge[a].Name, p.knowledge[b].Name)
			})
			for index, member := range g.members {
				p.knowledge[member].seats[kind].index = index
			}
			g.sorted = true
		}
	}
}

// candidates appends the functions that may lead id: first its app's, then its owner's. Of a group
// too large for the limit it takes those nearest by name, as a workflow's names tend to be.
func (p *Policy) candidates(dst []history.ID, id history.ID) []history.ID {
	seats, limit := p.knowledge[id].seats, p.settings.LinkCandidates
	app := seats[0].group
	for _, seat := range seats {
		g := seat.group
		if g == nil {
			continue
		}
		for step := 1; step < len(g.members) && len(dst) < limit; step++ {
			offset := (step + 1) / 2
			if step%2 == 0 {
				offset = len(g.members) - offset
			}
			other := g.members[(seat.index+offset)%len(g.members)]
			if g == app || app == nil || p.knowledge[other].seats[0].group != app {
				dst = append(dst, other)
			}
		}
	}
	return dst
}
