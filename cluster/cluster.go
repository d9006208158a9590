package cluster

import (
	"time"

	"github.com/spes/spes/state/history"
)

// Function is a function that this node hosts. Nodes know it by its name. Those that share an
// app, or an owner when they have no app, are candidates for a link.
type Function struct {
	// ID is its index in the frames.
	ID history.ID
	history.Function
	Profile Profile
	// Leads holds its leaders according to the local policy.
	Leads []Lead
}

// Profile is what a policy has learned about a function.
type Profile struct {
	Category string
	// Waits holds the predicted waiting times, in slots.
	Waits []int
	// Evidence is the number of waiting times behind the profile. Without any it is not shared.
	Evidence int
}

// Offer is a peer's profile of a function that this node hosts too.
type Offer struct {
	Profile
	Node string
}

// Lead says that a function is called within Lag slots of a call of Leader.
type Lead struct {
	Leader string
	Lag    int
}

// Link is a lead that this node acts on, with its grounds.
type Link struct {
	Lead
	// Nodes names the nodes that host the leader.
	Nodes []string
	// The leader announced Hits of the follower's last Runs runs of active slots, cluster-wide.
	Hits, Runs int
	// AdoptedFrom names the peer whose policy holds the link, when it was not measured here.
	AdoptedFrom string
}

// Preload asks that a hosted function be loaded from now until the slot Through has ended.
type Preload struct {
	Function string
	Through  history.Slot
	// Leader was called on Node.
	Leader, Node string
}

// Record is a piece of learned state. A nil Value deletes the record.
type Record struct {
	Key   string
	Value []byte
}

// Peer is a member of the cluster, present or past.
type Peer struct {
	Name, Address string
	Self, Alive   bool
	// LastHeard is zero for a peer that is known only through others.
	LastHeard time.Time
	// ClockOffset is how far its clock is ahead of this node's.
	ClockOffset time.Duration
	// Problem says why its evidence is ignored, if it is.
	Problem string
}

// Stats holds counters since Start, and two gauges. Bytes are those of this package's messages,
// without memberlist's own traffic, its encryption or the packet headers.
type Stats struct {
	SentBytes, ReceivedBytes uint64
	// Announced counts the leaders' calls sent out, and Preloads those that led to a Preload here.
	Announced, Preloads uint64
	// Rejected counts what peers sent that was invalid, or came with another slot length or clock.
	Rejected uint64
	// Dropped counts what met a full queue or a rate limit.
	Dropped uint64
	// Links is the number of links that this node acts on.
	Links int
	// RemoteFunctions is the number of replicas on other nodes that this node knows of.
	RemoteFunctions int
}
