package cluster

import (
	"fmt"
	"sync"
	"time"
)

type troubleKind int

const (
	troubleKey troubleKind = iota
	troubleName
	troubleAlone
	troubleInvalid
	troubleFull
	troubleKinds
)

// troubleLife is how long a trouble is reported after it last happened, and how often it is logged.
const troubleLife = time.Minute

// troubles keeps the latest trouble of each kind, so that no sender can flood the log.
type troubles struct {
	mu     sync.Mutex // guards latest
	latest [troubleKinds]struct {
		message      string
		last, logged time.Time
	}
}

func (n *Node) trouble(kind troubleKind, message string) {
	n.troubles.mu.Lock()
	t := &n.troubles.latest[kind]
	t.message, t.last = message, time.Now()
	due := time.Since(t.logged) > troubleLife
	if due {
		t.logged = t.last
	}
	n.troubles.mu.Unlock()
	if due {
		n.log.Warn(message)
	}
}

func (t *troubles) clear(kind troubleKind) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.latest[kind].last = time.Time{}
}

// Warnings returns what the operator should know, in plain sentences.
func (n *Node) Warnings() []string {
	const maxNamed = 5
	var warnings []string
	ignored := 0
	for _, p := range n.Peers() {
		if p.Problem == "" {
			continue
		}
		if ignored++; ignored <= maxNamed {
			warnings = append(warnings, fmt.Sprintf("peer %s is ignored: %s", p.Name, p.Problem))
		}
	}
	if ignored > maxNamed {
		warnings = append(warnings, fmt.Sprintf("%d more peers are ignored: see `spes peers`", ignored-maxNamed))
	}
	n.mu.Lock()
	refused := n.refused
	n.mu.Unlock()
	if refused > 0 {
		warnings = append(warnings, fmt.Sprintf("%d functions are left out of gossip: a name or app is too long or not printable, or an app has over %d functions here",
			refused, maxFunctions))
	}
	n.troubles.mu.Lock()
	defer n.troubles.mu.Unlock()
	for _, t := range n.troubles.latest {
		if time.Since(t.last) < troubleLife {
			warnings = append(warnings, t.message)
		}
	}
	return warnings
}
