package paging

import (
	"sync"
	"sync/atomic"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Pager moves the memory of one task. The verbs are for one goroutine at a time, may block, and
// return soon after their context ends. The rest is safe from any goroutine.
type Pager struct {
	node  *Node
	group *cgroup.Group
	// Pinned keeps other functions' page-outs from the files that this one uses.
	Pinned atomic.Bool

	workingSet workingSet
	// mapped is known to be mapped without a call's doing, and so shows nothing when it is found so.
	mapped pageSet
	// dirtied is what DropClean has had to write since the last page-out.
	dirtied pageSet
	// known are the processes of the last survey. glimpsed is what newer ones have been seen to map.
	known    []int
	glimpsed pageSet

	// mutex guards figures, which the verbs keep for all others.
	mutex   sync.Mutex
	figures figures
}

// Pager returns a pager for the life of one task.
func (n *Node) Pager(group *cgroup.Group) *Pager {
	p := &Pager{node: n, group: group, figures: figures{accounts: accountsOf(group), helpers: helpersOf(group)}}
	n.mutex.Lock()
	defer n.mutex.Unlock()
	n.pagers[p] = struct{}{}
	return p
}

// Close leaves the memory where it is.
func (p *Pager) Close() {
	p.node.mutex.Lock()
	defer p.node.mutex.Unlock()
	delete(p.node.pagers, p)
}

// note returns the figures, after a change if one is given.
func (p *Pager) note(change func(*figures)) figures {
	p.mutex.Lock()
	defer p.mutex.Unlock()
	if change != nil {
		change(&p.figures)
	}
	return p.figures
}
