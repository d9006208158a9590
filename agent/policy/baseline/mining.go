package baseline

import (
	"cmp"
	"math/bits"
	"slices"

	"github.com/spes/spes/state/history"
)

const (
	// mostPartners bounds the work for a large owner: only its busiest functions are joined to.
	mostPartners = 256
	// leastShared is how many slots two functions must share before that is more than an accident.
	leastShared = 3
)

// frameSet holds numbers of frames. Unlike slots, those leave no room for unobserved time.
type frameSet []uint64

func (s *frameSet) add(frame int) {
	*s = grow(*s, history.ID(frame/64))
	(*s)[frame/64] |= 1 << (frame % 64)
}

func (s *frameSet) include(other frameSet) {
	*s = grow(*s, history.ID(len(other)-1))
	for i, word := range other {
		(*s)[i] |= word
	}
}

func (s *frameSet) dropWords(words int) { *s = slices.Delete(*s, 0, min(words, len(*s))) }

func (s frameSet) shared(other frameSet) int {
	count := 0
	for i := range min(len(s), len(other)) {
		count += bits.OnesCount64(s[i] & other[i])
	}
	return count
}

func (s frameSet) has(frame int) bool { return frame/64 < len(s) && s[frame/64]>>(frame%64)&1 != 0 }

// mine forms the dependency sets anew.
func (d *defuse) mine() {
	stale := max(d.frames-d.kept, 0) / 64
	d.frames -= 64 * stale
	d.broken.dropWords(stale)
	owners := map[appKey][]*defuseFunction{}
	var order []appKey
	for _, f := range d.functions {
		if f == nil {
			continue
		}
		f.active.dropWords(stale)
		if f.set != &f.own {
			f.set = &f.own
			d.plan(f.set)
		}
		if f.owner != (appKey{}) && f.own.called {
			if owners[f.owner] == nil {
				order = append(order, f.owner)
			}
			owners[f.owner] = append(owners[f.owner], f)
		}
	}
	for _, owner := range order {
		if functions := owners[owner]; len(functions) > 1 {
			for _, members := range d.connect(functions) {
				if len(members) > 1 {
					d.unite(members)
				}
			}
		}
	}
}

// connect returns the connected sets among one owner's functions. Every pair within a frequent
// itemset is frequent, so pairs give the same sets as itemsets of any size would.
func (d *defuse) connect(functions []*defuseFunction) [][]*defuseFunction {
	type node struct {
		*defuseFunction
		slots, parent int
	}
	nodes := make([]node, len(functions))
	var anyActive frameSet
	for i, f := range functions {
		nodes[i] = node{defuseFunction: f, slots: f.active.shared(f.active)}
		anyActive.include(f.active)
	}
	slices.SortStableFunc(nodes, func(a, b node) int { return cmp.Compare(b.slots, a.slots) })
	for i := range nodes {
		nodes[i].parent = i
	}
	root := func(i int) int {
		for nodes[i].parent != i {
			nodes[i].parent = nodes[nodes[i].parent].parent
			i = nodes[i].parent
		}
		return i
	}
	transactions := float64(anyActive.shared(anyActive))
	frequent := max(d.settings.Support*transactions, leastShared)
	for i, a := range nodes {
		// Pointwise mutual information is the logarithm of the lift, and so positive above 1.
		best, bestLift := i, 1.0
		for j, b := range nodes[:min(len(nodes), mostPartners)] {
			strong := j < i && float64(a.slots) >= frequent
			weak := !a.own.predictable() && b.own.predictable()
			if !strong && !weak {
				continue
			}
			shared := float64(a.active.shared(b.active))
			if shared >= frequent {
				nodes[root(i)].parent = root(j)
			}
			if lift := shared * transactions / (float64(a.slots) * float64(b.slots)); weak && shared >= leastShared && lift > bestLift {
				best, bestLift = j, lift
			}
		}
		nodes[root(i)].parent = root(best)
	}
	sets := make([][]*defuseFunction, len(nodes))
	for i, n := range nodes {
		sets[root(i)] = append(sets[root(i)], n.defuseFunction)
	}
	return sets
}

// unite makes one unit of functions, with the histogram that it would have had all along.
func (d *defuse) unite(members []*defuseFunction) {
	set := &unit{called: true}
	var active frameSet
	for _, f := range members {
		f.set, set.members, set.last = set, append(set.members, f.own.members[0]), max(set.last, f.own.last)
		active.include(f.active)
	}
	previous := -1
	for frame := range d.frames {
		if d.broken.has(frame) {
			previous = -1
		}
		if active.has(frame) {
			if previous >= 0 {
				set.add(frame-previous-1, defuseBins)
			}
			previous = frame
		}
	}
	d.plan(set)
}
