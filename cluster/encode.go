package cluster

import (
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/spes/spes/state/history"
)

// A message is one byte, wireVersion, and then Protocol Buffers fields. A reader skips the fields
// that it does not know, so wireVersion changes only when the meaning of a known field does.
// Saved records are messages too.
const wireVersion = 1

// The fields of a message. Each one from fieldRoster on is a kind of item, and may repeat.
const (
	fieldSender protowire.Number = iota + 1
	fieldSlotLength
	fieldSent
	fieldRoster
	fieldReport
	fieldDelta
	fieldAsk
	fieldCall
	fieldContact
)

// message is a decoded message. A forwarded broadcast has no sender, and holds only rosters.
type message struct {
	sender string
	slot   time.Duration
	sent   time.Time

	rosters []roster
	reports []*report
	deltas  []delta
	asks    []ask
	// calls names the leaders that were just called.
	calls    []string
	contacts []contact
}

// ask requests the reports of a group that are newer than those listed, or not listed.
type ask struct {
	group string
	have  map[string]version
}

// contact is where a peer was last seen. It is saved, and never sent.
type contact struct {
	name, address string
	seen          time.Time
}

// fields is an encoding under construction. Encoded items concatenate into a message.
type fields []byte

func (f fields) number(field protowire.Number, value int64) fields {
	if value == 0 {
		return f
	}
	return protowire.AppendVarint(protowire.AppendTag(f, field, protowire.VarintType), uint64(value))
}

func (f fields) bytes(field protowire.Number, value []byte) fields {
	return protowire.AppendBytes(protowire.AppendTag(f, field, protowire.BytesType), value)
}

func (f fields) text(field protowire.Number, value string) fields {
	return f.bytes(field, []byte(value))
}

func packed[T ~int | ~int64](values []T) []byte {
	var b []byte
	for _, value := range values {
		b = protowire.AppendVarint(b, uint64(value))
	}
	return b
}

// packedSlots encodes sorted slots as the distances between them.
func packedSlots(slots []history.Slot) []byte {
	var b []byte
	var previous history.Slot
	for _, slot := range slots {
		b, previous = protowire.AppendVarint(b, uint64(slot-previous)), slot
	}
	return b
}

func header(sender string, slot time.Duration, sent time.Time) fields {
	return fields{wireVersion}.text(fieldSender, sender).number(fieldSlotLength, int64(slot)).number(fieldSent, sent.UnixMicro())
}

func (r roster) encode() fields {
	return fields{}.bytes(fieldRoster, fields{}.text(1, r.origin).number(2, int64(r.version)).bytes(3, r.filter))
}

func (d description) encode() fields {
	f := fields{}.text(1, d.name).text(2, d.trigger).number(3, int64(d.since)).
		text(4, d.profile.Category).bytes(5, packed(d.profile.Waits)).number(6, int64(d.profile.Evidence))
	for _, lead := range d.local {
		f = f.bytes(7, lead.encode())
	}
	for _, lead := range d.follows {
		f = f.bytes(8, lead.encode())
	}
	return f
}

func (l Lead) encode() fields { return fields{}.text(1, l.Leader).number(2, int64(l.Lag)) }

func (r *report) encode() fields {
	// Each span is its first slot and the slot after its last, so the edges strictly increase.
	var edges []history.Slot
	for _, run := range r.watched {
		edges = append(edges, run.first, run.last+1)
	}
	f := fields{}.text(1, r.origin).text(2, r.group).number(3, int64(r.version)).bytes(4, packedSlots(edges))
	for _, function := range r.functions {
		f = f.bytes(5, function.encode().bytes(9, packedSlots(function.calls)))
	}
	return fields{}.bytes(fieldReport, f)
}

func (d delta) encode() fields {
	f := fields{}.text(1, d.group).number(2, int64(d.base)).number(3, int64(d.version)).
		number(4, int64(d.slot)).number(5, int64(protowire.EncodeBool(d.watched))).bytes(6, packed(d.called))
	for _, name := range d.removed {
		f = f.text(7, name)
	}
	for _, changed := range d.changed {
		f = f.bytes(8, changed.encode())
	}
	return fields{}.bytes(fieldDelta, f)
}

func (a ask) encode() fields {
	f := fields{}.text(1, a.group)
	for origin, held := range a.have {
		f = f.bytes(2, fields{}.text(1, origin).number(2, int64(held)))
	}
	return fields{}.bytes(fieldAsk, f)
}

func (c contact) encode() fields {
	return fields{}.bytes(fieldContact, fields{}.text(1, c.name).text(2, c.address).number(3, c.seen.Unix()))
}
