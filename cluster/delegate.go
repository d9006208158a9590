package cluster

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/memberlist"
)

// delegate is the face that a Node shows to memberlist. None of its methods blocks, or calls back.
type delegate struct{ *Node }

func (d delegate) NodeMeta(int) []byte                   { return nil }
func (d delegate) NotifyMsg(packet []byte)               { d.receive(packet, 0) }
func (d delegate) LocalState(bool) []byte                { return d.digest() }
func (d delegate) MergeRemoteState(state []byte, _ bool) { d.receive(state, 0) }
func (d delegate) AckPayload() []byte                    { return d.header() }

func (d delegate) NotifyPingComplete(_ *memberlist.Node, roundTrip time.Duration, payload []byte) {
	// An ack that came by way of another node has no payload.
	if len(payload) > 0 {
		d.receive(payload, min(roundTrip/2, tolerance(d.config.Slot)/2))
	}
}

func (d delegate) GetBroadcasts(overhead, limit int) [][]byte {
	packets := d.broadcasts.GetBroadcasts(overhead, limit)
	for _, packet := range packets {
		d.sent.Add(uint64(len(packet)))
	}
	return packets
}

// NotifyAlive keeps memberlist's own table within the limits.
func (d delegate) NotifyAlive(node *memberlist.Node) error {
	if !validName(node.Name) {
		return errors.New("its name is too long or not printable")
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if node.Name != d.config.Name && d.peer(node.Name) == nil {
		return fmt.Errorf("this node knows %d peers already", maxPeers)
	}
	return nil
}

func (d delegate) NotifyUpdate(node *memberlist.Node) { d.NotifyJoin(node) }

func (d delegate) NotifyJoin(node *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if node.Name == d.config.Name {
		d.address = node.Address()
		return
	}
	p := d.peer(node.Name)
	if p == nil {
		return
	}
	if p.member == nil {
		d.members.Add(1)
		d.log.Info("gossip peer joined", "peer", node.Name, "address", node.Address())
	}
	// memberlist goes on writing to its own copy.
	p.member = &memberlist.Node{Name: node.Name, Addr: slices.Clone(node.Addr), Port: node.Port}
	p.address, p.seen, p.askDue, d.stale = node.Address(), d.config.now(), true, true
	d.troubles.clear(troubleAlone)
	d.exchangeDue.raise()
}

func (d delegate) NotifyLeave(node *memberlist.Node) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if p := d.peers[node.Name]; p != nil && p.member != nil {
		p.member, p.offsets, p.owed, d.stale = nil, nil, nil, true
		d.members.Add(-1)
		d.log.Info("gossip peer lost", "peer", node.Name, "address", p.address)
		d.exchangeDue.raise()
	}
}

func (d delegate) NotifyConflict(existing, other *memberlist.Node) {
	d.trouble(troubleName, fmt.Sprintf("two nodes are named %q, at %s and %s: give each its own node name",
		existing.Name, existing.Address(), other.Address()))
}

// Write takes memberlist's log, the only place where it tells of a wrong key or lost datagrams.
func (d delegate) Write(line []byte) (int, error) {
	text := strings.TrimSpace(string(line))
	if _, from, inbound := strings.Cut(text, "from="); inbound && wrongKey(text) {
		d.trouble(troubleKey, fmt.Sprintf("refused gossip from %s: it is not encrypted with any key in %s", from, d.config.KeyFile))
	}
	if _, peer, ok := strings.Cut(text, "Was able to connect to "); ok {
		peer, _, _ = strings.Cut(peer, " over TCP")
		d.datagramLog.Do(func() {
			d.log.Warn("a gossip peer answered over TCP but not UDP, which announcements need: check the firewall", "peer", peer)
		})
	}
	d.log.Debug(text)
	return len(line), nil
}

func wrongKey(text string) bool {
	text = strings.ToLower(text)
	return strings.Contains(text, "could decrypt") || strings.Contains(text, "not encrypted")
}

func (n *Node) joinFailed(address string, err error) {
	// memberlist wraps the cause in a list of several lines.
	if cause := errors.Unwrap(err); cause != nil && strings.Contains(err.Error(), "\n") {
		err = cause
	}
	switch {
	case n.ctx.Err() != nil:
	case wrongKey(err.Error()):
		n.trouble(troubleKey, fmt.Sprintf("cannot join %s: wrong gossip key; it does not share the first key in %s", address, n.config.KeyFile))
	case n.members.Load() == 0:
		n.trouble(troubleAlone, fmt.Sprintf("no gossip peer is reachable, still trying: %v", err))
	}
}
