package cluster

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/memberlist"
	"golang.org/x/time/rate"
)

const (
	maxPeers = 4096
	// forgetAfter is how long a lost peer is listed and tried. Seeds are tried for ever.
	forgetAfter = 72 * time.Hour
	joinPause   = 2 * time.Second
	// joinTries is how many seeds, and how many lost peers, one round tries.
	joinTries = 3
	// A peer is sent whole reports of at most this many functions a second.
	answersPerSecond = 500
)

// peer is another node.
type peer struct {
	// member is nil unless the peer is alive. What it points to never changes.
	member *memberlist.Node
	// address is empty for a node of which only a roster has arrived.
	address string
	// heard is when it last spoke to this node; seen, when it was last known to be alive.
	heard, seen time.Time
	slot        time.Duration
	// offsets holds the latest readings of its clock against this node's; read is when the last began.
	offsets []time.Duration
	read    time.Time
	roster  roster
	// ignored says that its last message was refused for its slot length or clock.
	ignored bool

	askDue     bool
	owed       map[reportKey]bool
	answerRate *rate.Limiter
}

// peer returns the named peer, new if need be, or nil if there is no room. The caller holds mu.
func (n *Node) peer(name string) *peer {
	if n.peers[name] == nil && len(n.peers) < maxPeers {
		n.peers[name] = &peer{seen: n.config.now(), answerRate: rate.NewLimiter(answersPerSecond, 8*maxFunctions)}
	}
	return n.peers[name]
}

func (p *peer) hear(m message, now time.Time, delay time.Duration) {
	p.heard, p.slot = now, m.slot
	const century = 100 * 365 * 24 * time.Hour
	offset := min(max(m.sent.Sub(now), -century), century) + delay
	// A backlog delivers many late messages at once. They must not pass for a slow clock.
	if end := len(p.offsets) - 1; end >= 0 && now.Sub(p.read).Abs() < time.Second {
		p.offsets[end] = max(p.offsets[end], offset)
		return
	}
	p.offsets, p.read = append(last(p.offsets, 3), offset), now
}

// offset is how far the peer's clock is ahead. Delay only lowers a reading, so the highest is best.
func (p *peer) offset() time.Duration {
	if len(p.offsets) == 0 {
		return 0
	}
	return slices.Max(p.offsets)
}

func (n *Node) skewed(p *peer) bool { return p.offset().Abs() > tolerance(n.config.Slot) }

// problem says why a peer's slots cannot be compared with this node's.
func (n *Node) problem(p *peer) string {
	switch offset := p.offset().Round(100 * time.Millisecond); {
	case len(p.offsets) > 0 && p.slot != n.config.Slot:
		return fmt.Sprintf("its slot length is %v, and this node's is %v", p.slot, n.config.Slot)
	case n.skewed(p) && offset > 0:
		return fmt.Sprintf("its clock is %v ahead of this node's", offset)
	case n.skewed(p):
		return fmt.Sprintf("its clock is %v behind this node's", -offset)
	}
	return ""
}

// outvoted tells whether most peers' clocks disagree with this node's. Its calls are then left out
// of its reports, where they would mislead once the clock is put right. The caller holds mu.
func (n *Node) outvoted() bool {
	votes := 0
	for _, p := range n.peers {
		switch {
		case p.member == nil || len(p.offsets) == 0:
		case n.skewed(p):
			votes++
		default:
			votes--
		}
	}
	return votes > 0
}

// Peers lists this node, and then the others by name.
func (n *Node) Peers() []Peer {
	n.mu.Lock()
	defer n.mu.Unlock()
	list := []Peer{{Name: n.config.Name, Address: n.address, Self: true, Alive: true, LastHeard: n.config.now()}}
	for name, p := range n.peers {
		if p.address != "" {
			list = append(list, Peer{
				Name: name, Address: p.address, Alive: p.member != nil,
				LastHeard: p.heard, ClockOffset: p.offset(), Problem: n.problem(p),
			})
		}
	}
	slices.SortFunc(list[1:], func(a, b Peer) int { return cmp.Compare(a.Name, b.Name) })
	return list
}

// joinLoop keeps knocking at seeds and lost peers, since memberlist gives up on the dead.
func (n *Node) joinLoop() {
	// answered holds when each seed last let this node in. One that is known by another address
	// never looks like a member, and is not worth a push/pull in every round.
	answered := map[string]time.Time{}
	// Nodes that join at once can miss each other's broadcasts, so a few more rounds follow.
	followUps := 0
	for {
		live, lost := n.sortPeers()
		for address, at := range answered {
			if time.Since(at) > time.Minute || len(live) == 1 && time.Since(at) > 2*streamTimeout {
				delete(answered, address)
			}
		}
		seeds := slices.DeleteFunc(n.resolveSeeds(), func(address string) bool {
			return slices.Contains(live, address) || !answered[address].IsZero()
		})
		targets := slices.Concat(sample(seeds, joinTries), sample(lost, joinTries))
		if followUps > 0 {
			followUps--
			targets = append(targets, sample(live[1:], 1)...)
		}
		slices.Sort(targets)
		targets = slices.Compact(targets)
		failures := make([]error, len(targets))
		var joins sync.WaitGroup
		for i, address := range targets {
			joins.Go(func() {
				if failures[i] = n.ctx.Err(); failures[i] == nil {
					_, failures[i] = n.list.Join([]string{address})
				}
			})
		}
		joins.Wait()
		for i, address := range targets {
			switch {
			case failures[i] != nil:
				n.joinFailed(address, failures[i])
			case slices.Contains(seeds, address):
				answered[address], followUps = time.Now(), 3
			}
		}
		if !n.sleep(joinPause) {
			return
		}
	}
}

// sortPeers returns the addresses of the live nodes, this one first, and of the lost ones. It
// forgets those that have been lost for too long.
func (n *Node) sortPeers() (live, lost []string) {
	now := n.config.now()
	n.mu.Lock()
	defer n.mu.Unlock()
	live = []string{n.address}
	for name, p := range n.peers {
		switch {
		case p.member != nil:
			p.seen, live = now, append(live, p.address)
		case now.Sub(p.seen) > forgetAfter || p.address == "" && now.Sub(p.seen) > time.Minute:
			delete(n.peers, name)
		case p.address != "":
			lost = append(lost, p.address)
		}
	}
	return live, slices.DeleteFunc(lost, func(address string) bool { return slices.Contains(live, address) })
}

// resolveSeeds looks the seeds up afresh, as a name may have moved.
func (n *Node) resolveSeeds() []string {
	var addresses []string
	for _, seed := range n.config.Seeds {
		host, port, _ := splitAddress(seed, defaultPort)
		ctx, cancel := context.WithTimeout(n.ctx, streamTimeout)
		ips, err := net.DefaultResolver.LookupNetIP(ctx, "ip", host)
		cancel()
		if err != nil {
			n.joinFailed(seed, err)
		}
		for _, ip := range ips {
			addresses = append(addresses, netip.AddrPortFrom(ip.Unmap(), port).String())
		}
	}
	return addresses
}

func sample(addresses []string, count int) []string {
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	return last(addresses, count)
}
