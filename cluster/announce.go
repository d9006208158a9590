package cluster

import (
	"maps"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/spes/spes/state/history"
)

const (
	// maxQueued is the length of every queue.
	maxQueued = 1024
	// However many calls peers announce, they cause no more preloads than this.
	preloadsPerSecond = 50
	preloadBurst      = 200
)

// routes says what a leader's call sets off.
type routes struct {
	// listeners maps each hosted leader to the peers that host a follower of it. A leader whose
	// followers are all on this node maps to none.
	listeners map[string][]*memberlist.Node
	// followers maps a leader on any node to its followers on this one.
	followers map[string][]follower
}

type follower struct {
	name string
	lag  int
}

type call struct {
	leader string
	at     time.Time
}

// buildRoutes reads the routes off the reports. The caller holds mu.
func (n *Node) buildRoutes() routes {
	built := routes{map[string][]*memberlist.Node{}, map[string][]follower{}}
	for group, reports := range n.ledger.groups {
		own, hash := reports[n.config.Name], hashGroup(group)
		for origin, r := range reports {
			p := n.peers[origin]
			if r != own && (p == nil || p.member == nil || !p.roster.mayHost(hash)) {
				continue
			}
			for _, f := range r.functions {
				for _, lead := range f.follows {
					if r == own {
						built.followers[lead.Leader] = append(built.followers[lead.Leader], follower{f.name, lead.Lag})
					}
					if _, hosted := own.find(lead.Leader); !hosted {
						continue
					}
					listeners := built.listeners[lead.Leader]
					if r != own && !slices.Contains(last(listeners, 1), p.member) {
						listeners = append(listeners, p.member)
					}
					built.listeners[lead.Leader] = listeners
				}
			}
		}
	}
	return built
}

// Leaders names the hosted functions whose first call in a slot Announce should be told of.
func (n *Node) Leaders() []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	return slices.Sorted(maps.Keys(n.routes.listeners))
}

// Listeners names the peers to which a hosted function's calls are announced.
func (n *Node) Listeners(leader string) []string {
	n.mu.Lock()
	defer n.mu.Unlock()
	var names []string
	for _, member := range n.routes.listeners[leader] {
		names = append(names, member.Name)
	}
	slices.Sort(names)
	return names
}

// Announce says that a hosted function was just called. It never blocks and takes no lock. Calls
// of a function that leads no link, and all but the first in a slot, go no further.
func (n *Node) Announce(function string) {
	select {
	case n.calls <- call{function, n.config.now()}:
	default:
		n.dropped.Add(1)
	}
}

// Preloads delivers the preloads that leaders' calls ask for. When nobody reads, they are dropped.
func (n *Node) Preloads() <-chan Preload { return n.preloads }

func (n *Node) announceLoop() {
	for {
		select {
		case <-n.ctx.Done():
			return
		case c := <-n.calls:
			n.announce(c)
		}
	}
}

func (n *Node) announce(c call) {
	slot := history.SlotAt(c.at, n.config.Slot)
	n.mu.Lock()
	listeners, leads := n.routes.listeners[c.leader]
	first := leads && n.calledIn[c.leader] != slot
	if first {
		n.calledIn[c.leader] = slot
		n.preloadFollowers(c.leader, n.config.Name, slot)
	}
	n.mu.Unlock()
	if !first {
		return
	}
	n.announced.Add(1)
	packet := n.header().text(fieldCall, c.leader)
	// An answer would come too late to act on a loss, so the datagram goes twice.
	for range 2 {
		for _, member := range listeners {
			n.sendDatagram(member, packet)
		}
	}
}

// preloadFollowers acts on a leader's call. The caller holds mu.
func (n *Node) preloadFollowers(leader, node string, slot history.Slot) {
	for _, f := range n.routes.followers[leader] {
		through := slot + history.Slot(f.lag)
		// Calls in one slot have no order, so a link of lag 0 holds both ways. The function that
		// was called first needs no preload from the one that it called.
		if held := n.heldThrough[f.name]; through <= held && held <= slot+maxLag || n.calledIn[f.name] == through {
			continue
		}
		if !n.preloadRate.Allow() {
			n.dropped.Add(1)
			continue
		}
		select {
		case n.preloads <- Preload{Function: f.name, Through: through, Leader: leader, Node: node}:
			n.heldThrough[f.name] = through
			n.preloaded.Add(1)
		default:
			n.dropped.Add(1)
		}
	}
}
