package cluster

import (
	"net/netip"
	"time"
)

const (
	contactsKey = "peers"
	// A peer's report can be fetched again, so it is written in only one Save of this many.
	peerSaveEvery = 10
)

// saving is what Save remembers between calls.
type saving struct {
	count  int
	closed bool
	// obsolete holds the keys of the records that could not be restored.
	obsolete []string
	contacts map[string]contact
}

// recordKey is unambiguous because no name holds a line break.
func (k reportKey) recordKey() string { return "report\n" + k.origin + "\n" + k.group }

// Save returns the records that changed since the last Save. Call it once a slot, and after Close.
func (n *Node) Save() []Record {
	n.mu.Lock()
	values := map[string][]byte{}
	for _, key := range n.saving.obsolete {
		values[key] = nil
	}
	changed := map[reportKey]*report{}
	for key := range n.ledger.unsaved {
		r := n.ledger.get(key)
		if r == nil || key.origin == n.config.Name || n.saving.closed || n.saving.count%peerSaveEvery == 0 {
			changed[key] = r
			delete(n.ledger.unsaved, key)
		}
	}
	n.saving.obsolete = nil
	n.saving.count++
	if contacts := n.changedContacts(); contacts != nil {
		values[contactsKey] = contacts
	}
	n.mu.Unlock()

	for key, r := range changed {
		values[key.recordKey()] = nil
		if r != nil {
			values[key.recordKey()] = append(n.header(), r.encode()...)
		}
	}
	records := make([]Record, 0, len(values))
	for key, value := range values {
		records = append(records, Record{key, value})
	}
	return records
}

// changedContacts encodes the peers' addresses, or returns nil if those saved still serve. With
// them a node that has no seeds finds its way back. The caller holds mu.
func (n *Node) changedContacts() []byte {
	contacts, changed := map[string]contact{}, false
	for name, p := range n.peers {
		if p.address != "" {
			saved := n.saving.contacts[name]
			changed = changed || saved.address != p.address || p.seen.Sub(saved.seen) > time.Hour
			contacts[name] = contact{name, p.address, p.seen}
		}
	}
	if !changed && len(contacts) == len(n.saving.contacts) {
		return nil
	}
	n.saving.contacts = contacts
	value := n.header()
	for _, c := range contacts {
		value = append(value, c.encode()...)
	}
	return value
}

// restore takes back what is still valid, and marks the rest for deletion. It runs before any
// other goroutine has the node.
func (n *Node) restore(records []Record) {
	now := n.config.now()
	var theirs []*report
	for _, record := range records {
		m, err := decode(record.Value)
		switch {
		case err == nil && record.Key == contactsKey:
			n.restoreContacts(m.contacts)
		case err != nil || m.slot != n.config.Slot || m.sender != n.config.Name ||
			len(m.reports) != 1 || m.reports[0].recordKey() != record.Key:
			n.saving.obsolete = append(n.saving.obsolete, record.Key)
		case m.reports[0].origin == n.config.Name:
			n.ledger.put(m.reports[0])
		default:
			theirs = append(theirs, m.reports[0])
		}
	}
	if count := len(n.saving.obsolete); count > 0 {
		n.log.Warn("gossip records dropped: damaged, or saved under another node name or slot length", "records", count)
	}
	for _, r := range theirs {
		if kept, _ := n.ledger.merge(r, now); !kept {
			n.saving.obsolete = append(n.saving.obsolete, r.recordKey())
		}
	}
	clear(n.ledger.unsaved)
	n.publishRoster(now)
	n.routes = n.buildRoutes()
	n.learnDue.raise()
}

func (n *Node) restoreContacts(contacts []contact) {
	n.saving.contacts = map[string]contact{}
	for _, c := range contacts {
		if _, err := netip.ParseAddrPort(c.address); err != nil || c.name == "" || c.name == n.config.Name {
			continue
		}
		if p := n.peer(c.name); p != nil {
			p.address, p.seen, n.saving.contacts[c.name] = c.address, c.seen, c
		}
	}
}
