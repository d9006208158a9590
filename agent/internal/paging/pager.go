package paging

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Pager moves the memory of one task. The verbs are for one goroutine at a time, may block, and
// return soon after their context ends. The rest is safe from any goroutine.
type Pager struct {
	node  *Node
	group *cgroup.Group
	// Pinned keeps other functions' page-outs from the files that this one uses.
	Pinned atomic.Bool
	// WakeWithin is the longest that the disk may take over a wake, or zero for any time. Awaited tells
	// whether somebody waits for the verb under way. Both belong to the verbs' goroutine.
	WakeWithin time.Duration
	Awaited    func() bool

	// faults is the count that Usage last saw.
	faults     atomic.Int64
	workingSet workingSet
	// scatter is how many requests the last read took for each run of addresses. A page that is written again moves.
	scatter float64
	// paged is set from a page-out until Learn.
	paged bool
	// mapped is known to be mapped without a call's doing, and so shows nothing when it is found so.
	mapped pageSet
	// copied are changed copies of a file's pages, such as a JVM's shared classes. Advice on them reads
	// the file instead, so only a touch brings them back.
	copied pageSet
	// stepped is what the last page-out unmapped, if that was a step.
	stepped pageSet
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
	p := &Pager{node: n, group: group, Awaited: func() bool { return false }, figures: figures{accounts: accountsOf(group), helpers: helpersOf(group)}}
	p.faults.Store(group.Memory().MajorFaults)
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
