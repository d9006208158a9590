package cluster

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/memberlist"

	"github.com/spes/spes/state/history"
)

const (
	// maxDatagram is under the 1,366 bytes that memberlist can carry encrypted.
	maxDatagram = 1340
	// A letter of more than maxDatagrams goes over TCP, in pieces of about streamPiece.
	maxDatagrams   = 4
	streamPiece    = 1 << 20
	streamSenders  = 8
	maxStreamBytes = 32 << 20
	// exchangePause gathers a burst of changes into one round of asks and answers.
	exchangePause = 100 * time.Millisecond
)

// letter is some encoded items for one peer. Each item stands alone, so they can travel apart.
type letter struct {
	to    *memberlist.Node
	items []fields
}

// stream is the items of one message that waits for a TCP connection.
type stream struct {
	to   *memberlist.Node
	body fields
}

func (n *Node) header() fields { return header(n.config.Name, n.config.Slot, n.config.now()) }

// addressDeltas sorts deltas by the peers that host their groups. The caller holds mu.
func (n *Node) addressDeltas(deltas []delta) []letter {
	items, hashes := make([]fields, len(deltas)), make([]groupHash, len(deltas))
	for i, d := range deltas {
		items[i], hashes[i] = d.encode(), hashGroup(d.group)
	}
	var letters []letter
	for _, p := range n.peers {
		l := letter{to: p.member}
		for i, hash := range hashes {
			if p.member != nil && p.roster.mayHost(hash) {
				l.items = append(l.items, items[i])
			}
		}
		if len(l.items) > 0 {
			letters = append(letters, l)
		}
	}
	return letters
}

// pack joins items into bodies of at most limit bytes. A larger item gets a body to itself.
func pack(items []fields, limit int) (bodies []fields, fits bool) {
	fits = true
	for _, item := range items {
		if len(bodies) == 0 || len(bodies[len(bodies)-1])+len(item) > limit {
			bodies = append(bodies, nil)
		}
		bodies[len(bodies)-1] = append(bodies[len(bodies)-1], item...)
		fits = fits && len(item) <= limit
	}
	return bodies, fits
}

// post sends letters without waiting for any peer. What is lost shows as a gap in the next slot.
func (n *Node) post(letters []letter) {
	for _, l := range letters {
		head := n.header()
		if bodies, fits := pack(l.items, maxDatagram-len(head)); fits && len(bodies) <= maxDatagrams {
			for _, body := range bodies {
				n.sendDatagram(l.to, slices.Concat(head, body))
			}
			continue
		}
		bodies, _ := pack(l.items, streamPiece)
		for _, body := range bodies {
			if n.streamBytes.Add(int64(len(body))) <= maxStreamBytes {
				select {
				case n.streams <- stream{l.to, body}:
					continue
				default:
				}
			}
			n.streamBytes.Add(-int64(len(body)))
			n.dropped.Add(1)
		}
	}
}

func (n *Node) sendDatagram(to *memberlist.Node, packet []byte) {
	n.noteSent(to, packet, n.list.SendBestEffort(to, packet))
}

func (n *Node) noteSent(to *memberlist.Node, packet []byte, err error) {
	if err != nil {
		n.log.Debug("gossip not sent", "peer", to.Name, "error", err)
		return
	}
	n.sent.Add(uint64(len(packet)))
}

func (n *Node) streamLoop() {
	for {
		select {
		case <-n.ctx.Done():
			return
		case s := <-n.streams:
			packet := append(n.header(), s.body...)
			n.noteSent(s.to, packet, n.list.SendReliable(s.to, packet))
			n.streamBytes.Add(-int64(len(s.body)))
		}
	}
}

// askAll arranges to ask every peer for what this node lacks. The caller holds mu.
func (n *Node) askAll() {
	for _, p := range n.peers {
		p.askDue = true
	}
	n.exchangeDue.raise()
}

// exchangeLoop sends the asks and answers that are due, and keeps the routes fresh.
func (n *Node) exchangeLoop() {
	for n.wait(n.exchangeDue) {
		n.mu.Lock()
		if n.stale {
			n.routes, n.stale = n.buildRoutes(), false
		}
		hashes := map[string]groupHash{}
		var letters []letter
		var answers [][]*report
		for name, p := range n.peers {
			if p.member == nil || !p.askDue && len(p.owed) == 0 {
				continue
			}
			l := letter{to: p.member}
			if p.askDue && n.problem(p) == "" {
				l.items = n.asksFor(name, p, hashes)
			}
			var owed []*report
			for key := range p.owed {
				if r := n.ledger.get(key); r != nil {
					owed = append(owed, r)
				}
			}
			p.askDue, p.owed = false, nil
			letters, answers = append(letters, l), append(answers, owed)
		}
		n.mu.Unlock()
		for i, l := range letters {
			for _, r := range answers[i] {
				l.items = append(l.items, r.encode())
			}
			n.post([]letter{l})
		}
		n.sleep(exchangePause)
	}
}

// asksFor returns what to ask of one peer. The caller holds mu.
func (n *Node) asksFor(name string, p *peer, hashes map[string]groupHash) []fields {
	var items []fields
	for group, reports := range n.ledger.groups {
		if _, ok := hashes[group]; !ok {
			hashes[group] = hashGroup(group)
		}
		if !p.roster.mayHost(hashes[group]) && p.roster.version != 0 {
			continue
		}
		a := ask{group, map[string]version{}}
		for origin, r := range reports {
			if origin == name || n.absent(origin) {
				a.have[origin] = r.version
			}
		}
		items = append(items, a.encode())
	}
	if len(items) == 0 {
		return nil
	}
	// The peer may have missed the broadcast, and sends no deltas without it.
	return append(items, n.roster.encode())
}

// absent tells whether a node cannot be asked for its own reports. The caller holds mu.
func (n *Node) absent(origin string) bool {
	p := n.peers[origin]
	return origin != n.config.Name && (p == nil || p.member == nil)
}

// digest is this node's half of a push/pull: every roster, and the version of every report.
func (n *Node) digest() []byte {
	n.mu.Lock()
	defer n.mu.Unlock()
	state := append(n.header(), n.roster.encode()...)
	add := func(item fields) {
		if len(state)+len(item) <= maxMessage/4 {
			state = append(state, item...)
		}
	}
	for _, p := range n.peers {
		if p.member != nil && p.roster.version != 0 {
			add(p.roster.encode())
		}
	}
	for group, reports := range n.ledger.groups {
		a := ask{group, map[string]version{}}
		for origin, r := range reports {
			a.have[origin] = r.version
		}
		add(a.encode())
	}
	n.sent.Add(uint64(len(state)))
	return state
}

// receive takes in a message. delay is how long it is known to have travelled. It never blocks.
func (n *Node) receive(packet []byte, delay time.Duration) {
	now := n.config.now()
	n.received.Add(uint64(len(packet)))
	m, err := decode(packet)
	if err != nil {
		n.reject("a peer", err)
		return
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, r := range m.rosters {
		n.mergeRoster(r, now)
	}
	p := n.peers[m.sender]
	if p == nil {
		return
	}
	p.hear(m, now, delay)
	if problem := n.problem(p); problem != "" {
		if !p.ignored {
			n.log.Warn("gossip peer is ignored", "peer", m.sender, "why", problem)
		}
		p.ignored = true
		n.rejected.Add(1)
		return
	}
	p.askDue, p.ignored = p.askDue || p.ignored, false
	// An announcement that has lain about for a slot is of no use, whoever sends it again.
	if now.Sub(m.sent) < n.config.Slot+tolerance(n.config.Slot) {
		for _, leader := range m.calls {
			n.preloadFollowers(leader, m.sender, history.SlotAt(now, n.config.Slot))
		}
	}
	for _, r := range m.reports {
		if fresh, err := n.ledger.merge(r, now); err != nil {
			n.reject(m.sender, err)
		} else if fresh {
			n.stale, n.relearn[r.group] = true, true
		}
	}
	for _, d := range m.deltas {
		gap, err := n.ledger.advance(m.sender, d, now)
		if err != nil {
			n.reject(m.sender, err)
		}
		p.askDue = p.askDue || gap || p.roster.version == 0
		n.stale = n.stale || len(d.changed)+len(d.removed) > 0
	}
	for _, a := range m.asks {
		n.answer(m.sender, p, a)
	}
	if n.stale || p.askDue || len(p.owed) > 0 {
		n.exchangeDue.raise()
	}
	if len(m.reports)+len(m.deltas) > 0 {
		n.learnDue.raise()
	}
}

// answer notes the reports that a peer lacks. A live origin answers for itself, so that a new
// node gets each report once. The caller holds mu.
func (n *Node) answer(name string, p *peer, a ask) {
	for origin, r := range n.ledger.groups[a.group] {
		if origin == name || r.version <= a.have[origin] || origin != n.config.Name && !n.absent(origin) || p.owed[r.reportKey] {
			continue
		}
		if !p.answerRate.AllowN(time.Now(), 1+len(r.functions)) {
			n.dropped.Add(1)
			continue
		}
		if p.owed == nil {
			p.owed = map[reportKey]bool{}
		}
		p.owed[r.reportKey] = true
	}
}

// mergeRoster keeps the newer roster, and passes news on. The caller holds mu.
func (n *Node) mergeRoster(r roster, now time.Time) {
	ceiling := n.ledger.ceiling(now)
	if r.version > ceiling {
		return
	}
	if r.origin == n.config.Name {
		// It dates from before a restart, and must not outrank the present one.
		if r.version > n.roster.version {
			n.roster.version = r.version + 1
			n.broadcasts.QueueBroadcast(newsOf(n.roster))
		}
		return
	}
	p := n.peer(r.origin)
	if p == nil || r.version <= p.roster.version && p.roster.version <= ceiling {
		return
	}
	p.roster, p.askDue, n.stale = r, true, true
	n.exchangeDue.raise()
	// memberlist does not forward for us.
	n.broadcasts.QueueBroadcast(newsOf(r))
}

func (n *Node) reject(from string, err error) {
	n.rejected.Add(1)
	kind := troubleInvalid
	if errors.Is(err, errFull) {
		kind = troubleFull
	}
	n.trouble(kind, fmt.Sprintf("gossip from %s was dropped: %v", from, err))
}

// news is a roster on its way round. The queue holds at most one for each origin.
type news struct {
	origin string
	packet []byte
}

func newsOf(r roster) *news { return &news{r.origin, append([]byte{wireVersion}, r.encode()...)} }

func (b *news) Name() string    { return b.origin }
func (b *news) Message() []byte { return b.packet }
func (b *news) Finished()       {}

func (b *news) Invalidates(other memberlist.Broadcast) bool {
	named, ok := other.(memberlist.NamedBroadcast)
	return ok && named.Name() == b.origin
}
