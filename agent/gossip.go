package agent

import (
	"cmp"
	"context"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/cluster"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

const gossipSpace = "gossip"

// gossip ties the agent to its cluster. With gossip off node is nil, and every method here does
// what a node alone needs.
type gossip struct {
	log    *slog.Logger
	clock  clock
	chains *chains
	node   *cluster.Node
	// hosted lets a peer's announcement preload a function without the agent's lock.
	hosted atomic.Pointer[map[string]preloadTarget]
	// announced and offers are as of the last slot's end. The agent's mu guards them.
	announced []string
	offers    map[string]cluster.Offer

	mu sync.Mutex // guards the rest
	// expected holds the announced calls of later slots, until the policy is told of them.
	expected map[string]history.Slot
	keysErr  error
}

func (g *gossip) on() bool { return g.node != nil }

// start must return before the wake path runs.
func (g *gossip) start(settings config.Gossip, records []state.Record) (err error) {
	if !settings.On() {
		if settings.KeyFile != "" || settings.Advertise != "" {
			g.log.Warn("gossip is off: it needs --gossip-bind or --join")
		}
		return nil
	}
	var saved []cluster.Record
	for _, record := range records {
		saved = append(saved, cluster.Record{Key: record.Key, Value: record.Value})
	}
	g.hosted.Store(&map[string]preloadTarget{})
	g.expected = map[string]history.Slot{}
	g.node, err = cluster.Start(settings.Node(g.clock.slotLength, g.log), saved)
	return err
}

// run preloads the functions that the cluster names, and leaves it when ctx ends.
func (g *gossip) run(ctx context.Context) {
	if g.node == nil {
		return
	}
	defer g.node.Close()
	for {
		select {
		case <-ctx.Done():
			return
		case preload := <-g.node.Preloads():
			target, hosted := (*g.hosted.Load())[preload.Function]
			if !hosted {
				continue
			}
			target.lag = max(0, int(preload.Through-g.clock.slotNow()))
			why := fmt.Sprintf("a call of %s on node %s", preload.Leader, preload.Node)
			if g.chains.follow(preload.Leader, target, why) && target.lag > 0 {
				g.mu.Lock()
				g.expected[preload.Function] = preload.Through
				g.mu.Unlock()
			}
		}
	}
}

// announce runs on the wake path.
func (g *gossip) announce(name string) {
	if g.node != nil {
		g.node.Announce(name)
	}
}

// announces tells whether another node wants to hear of a function's calls.
func (g *gossip) announces(name string) bool {
	_, found := slices.BinarySearch(g.announced, name)
	return found
}

// share tells the cluster of a finished slot, and the policy of what the cluster knows.
func (g *gossip) share(frame history.Frame, l *learner, room int64) {
	if g.node == nil {
		return
	}
	leads := map[history.ID][]cluster.Lead{}
	for _, link := range l.heldLinks() {
		leads[link.Follower] = append(leads[link.Follower], cluster.Lead{Leader: l.byID[link.Leader].Name, Lag: link.Lag})
	}
	sharer, shares := l.policy.(policy.Sharer)
	var functions []cluster.Function
	hosted := map[string]preloadTarget{}
	for f := range l.functions() {
		// A redeployment must not cost a function its evidence.
		if slot := frame.Slot + 1; !f.listed(slot) && slot-f.seen > keepAliveSlots {
			continue
		}
		shared := cluster.Function{ID: f.ID, Function: f.Function.Function, Leads: leads[f.ID]}
		if shares {
			shared.Profile = cluster.Profile(sharer.Profile(f.ID))
		}
		functions, hosted[f.Name] = append(functions, shared), f.asTarget(0)
	}
	g.hosted.Store(&hosted)
	g.node.Observe(frame, functions)
	g.announced = g.node.Leaders()

	g.mu.Lock()
	expected := g.expected
	g.expected = map[string]history.Slot{}
	g.mu.Unlock()
	if g.offers = nil; !shares {
		return
	}
	g.offers = g.node.Offers()
	// A peer's word must not push another function out, so it counts only while there is room.
	fits := func(f *function) bool {
		if f == nil || f.awakeBytes() > room {
			return false
		}
		if f.view.State.Asleep() {
			room -= f.awakeBytes()
		}
		return true
	}
	for name, offer := range g.offers {
		if f := l.byName[name]; fits(f) {
			sharer.Adopt(f.ID, policy.Profile(offer.Profile))
		}
	}
	for name, slot := range expected {
		if f := l.byName[name]; fits(f) {
			sharer.Expect(f.ID, slot)
		}
	}
}

func (g *gossip) unsaved() (records []state.Record) {
	if g.node == nil {
		return nil
	}
	for _, record := range g.node.Save() {
		records = append(records, state.Record{Space: gossipSpace, Key: record.Key, Value: record.Value})
	}
	return records
}

func (g *gossip) reloadKeys() {
	if g.node == nil {
		return
	}
	err := g.node.ReloadKeys()
	if err != nil {
		g.log.Error("the old gossip keys stay", "error", err)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	g.keysErr = err
}

// explain returns what the cluster adds to a function's story.
func (g *gossip) explain(name string) (sentences []string) {
	if g.node == nil {
		return nil
	}
	for _, link := range g.node.Links(name) {
		if g.chains.trials.dropped(link.Leader, name) {
			continue
		}
		when := "within " + g.clock.span(1)
		if link.Lag > 0 {
			when = "by up to " + g.clock.span(link.Lag)
		}
		grounds := fmt.Sprintf("in %d of its last %d runs of calls", link.Hits, link.Runs)
		if link.AdoptedFrom != "" {
			grounds = "as node " + link.AdoptedFrom + " has learned"
		} else if link.Runs == 0 {
			grounds = "as it did before that function's history was lost"
		}
		sentences = append(sentences, fmt.Sprintf("It follows %s on %s %s, %s, so a call there preloads it.",
			link.Leader, nodeList(link.Nodes), when, grounds))
	}
	if nodes := g.node.Listeners(name); len(nodes) > 0 {
		sentences = append(sentences, fmt.Sprintf("Its calls are announced to %s, to preload what is called after it.", nodeList(nodes)))
	}
	if offer, ok := g.offers[name]; ok {
		sentences = append(sentences, fmt.Sprintf("Node %s knows it as %s (%s), which serves here until its own calls show a pattern.",
			offer.Node, offer.Category, policy.Gloss(offer.Category)))
	}
	return sentences
}

func nodeList(nodes []string) string {
	if len(nodes) == 1 {
		return "node " + nodes[0]
	}
	return "nodes " + words.Some(nodes)
}

// report adds the cluster's figures and warnings to a status.
func (g *gossip) report(status *api.Status) {
	if g.node == nil {
		return
	}
	stats := g.node.Stats()
	status.Gossip = &api.Gossip{
		Links: stats.Links, RemoteFunctions: stats.RemoteFunctions, Announced: stats.Announced, Preloads: stats.Preloads,
		SentBytes: stats.SentBytes, ReceivedBytes: stats.ReceivedBytes, Rejected: stats.Rejected, Dropped: stats.Dropped,
	}
	for _, peer := range g.node.Peers()[1:] {
		if peer.Alive {
			status.Gossip.PeersAlive++
		} else {
			status.Gossip.PeersLost++
		}
	}
	warnings := g.node.Warnings()
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.keysErr != nil {
		warnings = append(warnings, "the old gossip keys are still in use: "+g.keysErr.Error())
	}
	for _, message := range warnings {
		status.Warnings = append(status.Warnings, api.Warning{Kind: api.WarnGossip, Message: message})
	}
}

// Peers implements api.Controller.
func (a *agent) Peers() api.Peers {
	if a.gossip.node == nil {
		host, _ := os.Hostname()
		a.mu.Lock()
		defer a.mu.Unlock()
		return api.Peers{Peers: []api.Peer{{Name: cmp.Or(a.config.Gossip.NodeName, host), Alive: true, Self: true, LastHeard: a.clock.wall()}}}
	}
	list := api.Peers{Gossip: true}
	for _, p := range a.gossip.node.Peers() {
		list.Peers = append(list.Peers, api.Peer{
			Name: p.Name, Alive: p.Alive, Self: p.Self, Address: p.Address,
			LastHeard: p.LastHeard, ClockOffsetSeconds: p.ClockOffset.Seconds(), Problem: p.Problem,
		})
	}
	return list
}
