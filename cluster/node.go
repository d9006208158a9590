package cluster

import (
	"bytes"
	"context"
	"fmt"
	"log"
	"log/slog"
	"maps"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/memberlist"
	"golang.org/x/time/rate"

	"github.com/spes/spes/state/history"
)

// Node is this node's part in a cluster. Its methods are safe for concurrent use, and only Start
// and Close wait for the network.
type Node struct {
	config      Config
	log         *slog.Logger
	keyring     *memberlist.Keyring
	list        *memberlist.Memberlist
	address     string
	broadcasts  memberlist.TransmitLimitedQueue
	troubles    troubles
	datagramLog rate.Sometimes

	ctx     context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
	closing sync.Once

	calls       chan call
	preloads    chan Preload
	streams     chan stream
	streamBytes atomic.Int64
	// exchangeDue and learnDue wake their goroutines.
	exchangeDue, learnDue signal

	members                                                 atomic.Int64
	sent, received, announced, preloaded, rejected, dropped atomic.Uint64

	// mu guards all below. memberlist calls in with its own lock held, so nothing calls
	// memberlist with mu held.
	mu     sync.Mutex
	ledger *ledger
	roster roster
	peers  map[string]*peer
	links  map[string][]Link
	routes routes
	// stale says that routes must be built again.
	stale bool
	// relearn holds the groups in which every follower must be examined, called lately or not.
	relearn map[string]bool
	// calledIn holds the slot of each leader's last call; heldThrough, each follower's last preload.
	calledIn, heldThrough map[string]history.Slot
	preloadRate           *rate.Limiter
	// refused counts the hosted functions that break a limit.
	refused int
	saving  saving
}

// signal wakes a goroutine, and never blocks.
type signal chan struct{}

func (s signal) raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Start listens, takes back the saved records, and looks for its peers in the background.
func Start(config Config, saved []Record) (*Node, error) {
	if err := config.complete(); err != nil {
		return nil, err
	}
	keys, err := readKeys(config.KeyFile)
	if err != nil {
		return nil, err
	}
	settings, err := config.memberlist()
	if err != nil {
		return nil, err
	}
	n := newNode(config)
	if n.keyring, err = memberlist.NewKeyring(keys, keys[0]); err != nil {
		return nil, err
	}
	n.restore(saved)
	hooks := delegate{n}
	settings.Keyring, settings.Logger = n.keyring, log.New(hooks, "", 0)
	settings.Delegate, settings.Events, settings.Ping, settings.Conflict, settings.Alive = hooks, hooks, hooks, hooks, hooks
	if n.list, err = memberlist.Create(settings); err != nil {
		if strings.Contains(err.Error(), "advertise") {
			err = fmt.Errorf("%w: bind one address, or set the advertise address", err)
		}
		return nil, fmt.Errorf("gossip on %s: %w", config.Bind, err)
	}
	n.ctx, n.stop = context.WithCancel(context.Background())
	n.workers.Go(n.announceLoop)
	n.workers.Go(n.exchangeLoop)
	n.workers.Go(n.learnLoop)
	// Close does not wait for these: a dial cannot be cut short, and ends within streamTimeout.
	go n.joinLoop()
	for range streamSenders {
		go n.streamLoop()
	}
	n.log.Info("gossip started", "node", config.Name, "address", n.Peers()[0].Address, "keys", len(keys))
	return n, nil
}

func newNode(config Config) *Node {
	n := &Node{
		config:      config,
		log:         config.Log,
		datagramLog: rate.Sometimes{Interval: troubleLife},
		calls:       make(chan call, maxQueued),
		preloads:    make(chan Preload, maxQueued),
		streams:     make(chan stream, maxQueued),
		exchangeDue: make(signal, 1),
		learnDue:    make(signal, 1),
		ledger:      newLedger(config.Name, config.Slot),
		roster:      roster{origin: config.Name},
		peers:       map[string]*peer{},
		links:       map[string][]Link{},
		relearn:     map[string]bool{},
		calledIn:    map[string]history.Slot{},
		heldThrough: map[string]history.Slot{},
		preloadRate: rate.NewLimiter(preloadsPerSecond, preloadBurst),
	}
	n.broadcasts.RetransmitMult = 3
	n.broadcasts.NumNodes = func() int { return int(n.members.Load()) + 1 }
	return n
}

// Close says goodbye to the peers and stops. The next Save returns all that is still unsaved.
func (n *Node) Close() error {
	var err error
	n.closing.Do(func() {
		n.stop()
		n.workers.Wait()
		// Peers that miss the goodbye find out by their probes.
		_ = n.list.Leave(time.Second)
		err = n.list.Shutdown()
		n.mu.Lock()
		defer n.mu.Unlock()
		n.saving.closed = true
	})
	return err
}

// Observe says which functions this node hosts, and records a finished slot unless the frame is
// zero. What was known about an app that is no longer hosted is forgotten. It retains no argument.
func (n *Node) Observe(frame history.Frame, functions []Function) {
	now := n.config.now()
	n.mu.Lock()
	if n.outvoted() {
		frame = history.Frame{Slot: frame.Slot, Partial: true}
	}
	var deltas []delta
	deltas, n.refused = n.ledger.host(functions, frame, now)
	n.ledger.expire(now)
	for _, d := range deltas {
		if d.base == 0 {
			n.askAll()
		}
		if len(d.removed) > 0 || d.slot == 0 {
			n.relearn[d.group] = true
		}
	}
	hosted := make(map[string]bool, len(functions))
	for _, f := range functions {
		hosted[f.Name] = true
	}
	maps.DeleteFunc(n.links, func(name string, _ []Link) bool { return !hosted[name] })
	for _, slots := range []map[string]history.Slot{n.calledIn, n.heldThrough} {
		maps.DeleteFunc(slots, func(name string, _ history.Slot) bool { return !hosted[name] })
	}
	n.publishRoster(now)
	n.routes, n.stale = n.buildRoutes(), false
	letters := n.addressDeltas(deltas)
	n.mu.Unlock()
	n.post(letters)
	n.learnDue.raise()
}

// publishRoster broadcasts the hosted groups if they changed. The caller holds mu.
func (n *Node) publishRoster(now time.Time) {
	filter := newFilter(slices.Collect(maps.Keys(n.ledger.groups)))
	if !bytes.Equal(filter, n.roster.filter) || n.roster.version > n.ledger.ceiling(now) {
		n.roster.filter, n.roster.version = filter, n.ledger.after(n.roster.version, now)
		n.broadcasts.QueueBroadcast(newsOf(n.roster))
	}
}

// learnLoop looks for links, away from the agent's loop and without the lock.
func (n *Node) learnLoop() {
	// thorough is the slot in which every follower was last examined.
	var thorough, previous history.Slot
	// The pause lets the peers' deltas for the same slot arrive first.
	settle := min(n.config.Slot/4, time.Second)
	for pause := settle; n.wait(n.learnDue) && n.sleep(pause); {
		began := time.Now()
		slot := history.SlotAt(n.config.now(), n.config.Slot)
		n.mu.Lock()
		groups, relearn := n.ledger.snapshot(), n.relearn
		n.relearn = map[string]bool{}
		n.mu.Unlock()
		if slot < thorough || slot >= thorough+16 {
			thorough = slot
			previous = 0
		}

		links := map[string][]Link{}
		for _, reports := range groups {
			since := max(previous-2, 0)
			if relearn[reports[0].group] {
				since = 0
			}
			maps.Copy(links, findLinks(reports, n.config.Name, slot, since))
		}
		previous = slot

		n.mu.Lock()
		maps.Copy(n.links, links)
		deltas := n.ledger.follow(links, n.config.now())
		if len(deltas) > 0 {
			n.routes, n.stale = n.buildRoutes(), false
		}
		letters := n.addressDeltas(deltas)
		n.mu.Unlock()
		n.post(letters)
		// However much peers send, the search takes at most a quarter of one core.
		pause = max(settle, 3*time.Since(began))
	}
}

// wait and sleep return false when the node is closing.
func (n *Node) wait(s signal) bool {
	select {
	case <-s:
		return true
	case <-n.ctx.Done():
		return false
	}
}

func (n *Node) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-n.ctx.Done():
		return false
	}
}

// Offers returns the best profile that any peer has, for each hosted function that has one.
func (n *Node) Offers() map[string]Offer {
	n.mu.Lock()
	groups := n.ledger.snapshot()
	n.mu.Unlock()
	return offers(groups, n.config.Name)
}

// Links returns the links by which a hosted function is preloaded. The caller must not change them.
func (n *Node) Links(follower string) []Link {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.links[follower]
}

// Stats returns the counters.
func (n *Node) Stats() Stats {
	stats := Stats{
		SentBytes: n.sent.Load(), ReceivedBytes: n.received.Load(),
		Announced: n.announced.Load(), Preloads: n.preloaded.Load(),
		Rejected: n.rejected.Load(), Dropped: n.dropped.Load(),
	}
	n.mu.Lock()
	defer n.mu.Unlock()
	for _, followers := range n.routes.followers {
		stats.Links += len(followers)
	}
	stats.RemoteFunctions = n.ledger.held
	for _, reports := range n.ledger.groups {
		stats.RemoteFunctions -= len(reports) - 1
	}
	return stats
}
