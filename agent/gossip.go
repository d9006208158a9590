package agent

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/cluster"
	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

const gossipSpace = "gossip"

// gossip ties the agent to its cluster. With gossip off node is nil, and every method here does
// what a node alone needs.
type gossip struct {
	node *cluster.Node
	// hosted lets a peer's announcement preload a function without the agent's lock.
	hosted atomic.Pointer[map[string]follower]
	// leaders and offers are as of the last slot's end. The agent's mu guards them.
	leaders []string
	offers  map[string]cluster.Offer

	mu sync.Mutex // guards the rest
	// expected holds the announced calls of later slots, until the policy is told of them.
	expected map[string]history.Slot
	keysErr  error
}

// startGossip must return before the wake path runs.
func (a *agent) startGossip(ctx context.Context) (err error) {
	settings := a.config.Gossip
	if settings.Bind == "" && len(settings.Join) == 0 {
		if settings.KeyFile != "" || settings.Advertise != "" {
			a.log.Warn("gossip is off: it needs --gossip-bind or --join")
		}
		return nil
	}
	var saved []cluster.Record
	for _, record := range a.recorder.records(gossipSpace) {
		saved = append(saved, cluster.Record{Key: record.Key, Value: record.Value})
	}
	a.gossip.hosted.Store(&map[string]follower{})
	a.gossip.expected = map[string]history.Slot{}
	a.gossip.node, err = cluster.Start(cluster.Config{
		Name: settings.NodeName, Bind: cmp.Or(settings.Bind, "0.0.0.0"), Advertise: settings.Advertise,
		KeyFile: settings.KeyFile, Seeds: settings.Join, Slot: a.slotTime, Log: a.log,
	}, saved)
	if err == nil {
		a.background.Go(func() { a.heedLeaders(ctx) })
	}
	return err
}

// heedLeaders preloads the followers that the cluster names, and leaves it when ctx ends.
func (a *agent) heedLeaders(ctx context.Context) {
	g := &a.gossip
	defer g.node.Close()
	for {
		select {
		case <-ctx.Done():
			return
		case preload := <-g.node.Preloads():
			f, hosted := (*g.hosted.Load())[preload.Function]
			if !hosted {
				continue
			}
			f.lag = max(0, int(preload.Through-history.SlotAt(a.wall(), a.slotTime)))
			a.preloadFollower(f, fmt.Sprintf("a call of %s on node %s", preload.Leader, preload.Node))
			if f.lag > 0 {
				g.mu.Lock()
				g.expected[preload.Function] = preload.Through
				g.mu.Unlock()
			}
		}
	}
}

// announce runs on the wake path.
func (g *gossip) announce(leader string) {
	if g.node != nil {
		g.node.Announce(leader)
	}
}

func (g *gossip) leads(name string) bool {
	_, leads := slices.BinarySearch(g.leaders, name)
	return leads
}

// shareSlot tells the cluster of a finished slot, and the policy of what the cluster knows.
func (a *agent) shareSlot(frame history.Frame) {
	g := &a.gossip
	// Without containerd the functions are unknown, not gone.
	if g.node == nil || a.fleet.Connected() != nil {
		return
	}
	leads := map[history.ID][]cluster.Lead{}
	for _, link := range a.links {
		if leader := a.byID[link.Leader]; leader != nil {
			leads[link.Follower] = append(leads[link.Follower], cluster.Lead{Leader: leader.Name, Lag: link.Lag})
		}
	}
	sharer, shares := a.inner.(policy.Sharer)
	var functions []cluster.Function
	hosted := map[string]follower{}
	for f := range a.functions() {
		// A redeployment must not cost a function its evidence.
		if !f.listed(a.slot) && a.slot-f.seen > keepAliveSlots {
			continue
		}
		shared := cluster.Function{ID: f.ID, Function: f.Function.Function, Leads: leads[f.ID]}
		if shares {
			shared.Profile = cluster.Profile(sharer.Profile(f.ID))
		}
		functions, hosted[f.Name] = append(functions, shared), follower{instances: f.instances, bytes: f.WarmBytes}
	}
	g.hosted.Store(&hosted)
	g.node.Observe(frame, functions)
	g.leaders = g.node.Leaders()

	g.mu.Lock()
	expected := g.expected
	g.expected = map[string]history.Slot{}
	g.mu.Unlock()
	if g.offers = nil; !shares {
		return
	}
	g.offers = g.node.Offers()
	// A peer's word must not push another function out, so it counts only while there is room.
	room := a.room.Load()
	fits := func(f *function) bool {
		if f == nil || f.WarmBytes > room {
			return false
		}
		if f.view.State.Asleep() {
			room -= f.WarmBytes
		}
		return true
	}
	for name, offer := range g.offers {
		if f := a.byName[name]; fits(f) {
			sharer.Adopt(f.ID, policy.Profile(offer.Profile))
		}
	}
	for name, slot := range expected {
		if f := a.byName[name]; fits(f) {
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

func (a *agent) reloadGossipKeys() {
	g := &a.gossip
	if g.node == nil {
		return
	}
	err := g.node.ReloadKeys()
	if err != nil {
		a.log.Error("the old gossip keys stay", "error", err)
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
		when := "in the same slot"
		if link.Lag > 0 {
			when = fmt.Sprintf("by up to %d slots", link.Lag)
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
		sentences = append(sentences, fmt.Sprintf("Its first call in a slot is announced to its followers on %s.", nodeList(nodes)))
	}
	if offer, ok := g.offers[name]; ok {
		sentences = append(sentences, fmt.Sprintf("Node %s knows it as %s, which serves here until its own calls give it a category.",
			offer.Node, offer.Category))
	}
	return sentences
}

func nodeList(nodes []string) string {
	const named = 5
	switch {
	case len(nodes) == 1:
		return "node " + nodes[0]
	case len(nodes) > named:
		return fmt.Sprintf("nodes %s and %d more", strings.Join(nodes[:named], ", "), len(nodes)-named)
	}
	return "nodes " + strings.Join(nodes, ", ")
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
		return api.Peers{Peers: []api.Peer{{Name: cmp.Or(a.config.Gossip.NodeName, host), Alive: true, Self: true, LastHeard: a.wall()}}}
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
