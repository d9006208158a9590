package api

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"net/http"
	"text/tabwriter"
	"time"
)

// Peers lists the cluster as this node sees it, this node first.
type Peers struct {
	// Gossip is false on a node that is not set up for a cluster.
	Gossip bool   `json:"gossip"`
	Peers  []Peer `json:"peers"`
}

// Peer is a member of the cluster, present or past.
type Peer struct {
	Name    string `json:"name"`
	Alive   bool   `json:"alive"`
	Self    bool   `json:"self"`
	Address string `json:"address,omitempty"`
	// LastHeard is left out for a peer that has not spoken to this agent itself.
	LastHeard time.Time `json:"last_heard,omitzero"`
	// ClockOffsetSeconds is how far its clock is ahead of this node's.
	ClockOffsetSeconds float64 `json:"clock_offset_seconds"`
	// Problem says why what it sends is ignored.
	Problem string `json:"problem,omitempty"`
}

// Gossip holds this node's figures in its cluster. The counters start with the agent.
type Gossip struct {
	PeersAlive int `json:"peers_alive"`
	PeersLost  int `json:"peers_lost"`
	// Links counts those by which the cluster preloads functions here.
	Links           int    `json:"links"`
	RemoteFunctions int    `json:"remote_functions"`
	Announced       uint64 `json:"announced"`
	Preloads        uint64 `json:"preloads"`
	SentBytes       uint64 `json:"sent_bytes"`
	ReceivedBytes   uint64 `json:"received_bytes"`
	Rejected        uint64 `json:"rejected"`
	Dropped         uint64 `json:"dropped"`
}

// Peers asks for the members of the cluster.
func (c *Client) Peers(ctx context.Context) (Peers, error) {
	return ask[Peers](ctx, c, http.MethodGet, "peers", nil)
}

// Print writes the peers as a table.
func (p Peers) Print(w io.Writer) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "NODE\tADDRESS\tLAST HEARD\tHEALTH")
	for _, peer := range p.Peers {
		heard, health := "-", "alive"
		if !peer.LastHeard.IsZero() && !peer.Self {
			heard = max(0, time.Since(peer.LastHeard)).Round(time.Second).String() + " ago"
		}
		switch {
		case peer.Self:
			health = "alive (this node)"
		case !peer.Alive:
			health = "lost"
		case peer.Problem != "":
			health = "ignored: " + peer.Problem
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\n", Plain(peer.Name), Plain(cmp.Or(peer.Address, "-")), heard, Plain(health))
	}
	if !p.Gossip {
		fmt.Fprintln(table, "\nGossip is off. The agent's --gossip-bind or --join turns it on.")
	}
	return table.Flush()
}
