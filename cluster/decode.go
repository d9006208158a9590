package cluster

import (
	"errors"
	"fmt"
	"iter"
	"time"

	"google.golang.org/protobuf/encoding/protowire"

	"github.com/spes/spes/state/history"
)

const (
	// maxMessage is under memberlist's 20 MiB, and over the largest report and push/pull state.
	maxMessage = 16 << 20
	// maxParts bounds the memory that one message can decode into.
	maxParts = 1 << 19
	// maxNumber leaves room to add to any decoded slot or version.
	maxNumber = 1 << 60
)

var errWireVersion = errors.New("another version of the wire format")

// decoder validates as it reads. After its first error it yields no more fields.
type decoder struct {
	err   error
	parts int
}

// value is a field's content: a number or bytes.
type value struct {
	varint uint64
	data   []byte
}

func (d *decoder) require(ok bool, problem string) {
	if !ok && d.err == nil {
		d.err = errors.New(problem)
	}
}

func (d *decoder) fields(b []byte) iter.Seq2[protowire.Number, value] {
	return func(yield func(protowire.Number, value) bool) {
		for len(b) > 0 && d.err == nil {
			field, kind, size := protowire.ConsumeTag(b)
			var v value
			if size >= 0 {
				switch b = b[size:]; kind {
				case protowire.VarintType:
					v.varint, size = protowire.ConsumeVarint(b)
				case protowire.BytesType:
					v.data, size = protowire.ConsumeBytes(b)
				default:
					size = protowire.ConsumeFieldValue(field, kind, b)
				}
			}
			d.parts++
			d.require(size >= 0, "a truncated or malformed field")
			d.require(d.parts <= maxParts, "too many fields")
			if d.err != nil || !yield(field, v) {
				return
			}
			b = b[size:]
		}
	}
}

func (d *decoder) number(v value, limit uint64) int64 {
	d.require(v.varint <= limit, "a number out of range")
	return int64(min(v.varint, limit))
}

func (d *decoder) text(v value) string {
	text := string(v.data[:min(len(v.data), maxName+1)])
	d.require(validText(text), "a name that is too long or not printable")
	return text
}

func unpack[T ~int | ~int64](d *decoder, v value, count int, limit uint64) []T {
	var values []T
	for b := v.data; len(b) > 0 && d.err == nil; {
		number, size := protowire.ConsumeVarint(b)
		d.require(size > 0 && len(values) < count, "a list that is malformed or too long")
		values, b = append(values, T(d.number(value{varint: number}, limit))), b[max(size, 0):]
	}
	return values
}

func (d *decoder) slots(v value, count int) []history.Slot {
	slots := unpack[history.Slot](d, v, count, maxNumber/(2*maxCalls))
	for i := 1; i < len(slots); i++ {
		d.require(slots[i] > 0, "slots out of order")
		slots[i] += slots[i-1]
	}
	return slots
}

// decode reads a message. What it returns shares no memory with b.
func decode(b []byte) (message, error) {
	var m message
	switch {
	case len(b) == 0 || len(b) > maxMessage:
		return m, fmt.Errorf("a message of %d bytes", len(b))
	case b[0] != wireVersion:
		return m, fmt.Errorf("%w: %d, and this node speaks %d", errWireVersion, b[0], wireVersion)
	}
	var d decoder
	for field, v := range d.fields(b[1:]) {
		switch field {
		case fieldSender:
			m.sender = d.text(v)
		case fieldSlotLength:
			m.slot = time.Duration(d.number(v, maxNumber))
		case fieldSent:
			m.sent = time.UnixMicro(d.number(v, maxNumber))
		case fieldRoster:
			m.rosters = append(m.rosters, d.roster(v.data))
		case fieldReport:
			m.reports = append(m.reports, d.report(v.data))
		case fieldDelta:
			m.deltas = append(m.deltas, d.delta(v.data))
		case fieldAsk:
			m.asks = append(m.asks, d.ask(v.data))
		case fieldCall:
			m.calls = append(m.calls, d.text(v))
		case fieldContact:
			m.contacts = append(m.contacts, d.contact(v.data))
		}
	}
	if d.err != nil {
		return message{}, d.err
	}
	return m, nil
}

func (d *decoder) roster(b []byte) (r roster) {
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			r.origin = d.text(v)
		case 2:
			r.version = version(d.number(v, maxNumber))
		case 3:
			d.require(len(v.data) <= maxFilter, "a roster that is too long")
			r.filter = append([]byte(nil), last(v.data, maxFilter)...)
		}
	}
	d.require(r.origin != "", "a roster without an origin")
	return r
}

func (d *decoder) lead(b []byte) (l Lead) {
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			l.Leader = d.text(v)
		case 2:
			l.Lag = int(d.number(v, maxLag))
		}
	}
	d.require(l.Leader != "", "a link without a leader")
	return l
}

func (d *decoder) replica(b []byte) (f replica) {
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			f.name = d.text(v)
		case 2:
			f.trigger = d.text(v)
		case 3:
			f.since = history.Slot(d.number(v, maxNumber))
		case 4:
			f.profile.Category = d.text(v)
		case 5:
			f.profile.Waits = unpack[int](d, v, maxWaits, maxWait)
		case 6:
			f.profile.Evidence = int(d.number(v, maxEvidence))
		case 7:
			f.local = append(f.local, d.lead(v.data))
		case 8:
			f.follows = append(f.follows, d.lead(v.data))
		case 9:
			f.calls = d.slots(v, maxCalls)
		}
		d.require(max(len(f.local), len(f.follows)) <= maxLeaders, "too many links")
	}
	d.require(f.name != "", "a function without a name")
	return f
}

func (d *decoder) report(b []byte) *report {
	r := &report{}
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			r.origin = d.text(v)
		case 2:
			r.group = d.text(v)
		case 3:
			r.version = version(d.number(v, maxNumber))
		case 4:
			edges := d.slots(v, 2*maxSpans)
			d.require(len(edges)%2 == 0, "a span without an end")
			r.watched = nil
			for i := 1; i < len(edges); i += 2 {
				r.watched = append(r.watched, span{edges[i-1], edges[i] - 1})
			}
		case 5:
			f, count := d.replica(v.data), len(r.functions)
			d.require(count < maxFunctions, "too many functions in one app")
			d.require(count == 0 || r.functions[count-1].name < f.name, "functions out of order")
			r.functions = append(r.functions, f)
		}
	}
	d.require(r.origin != "" && r.group != "", "a report without an origin or an app")
	return r
}

func (d *decoder) delta(b []byte) (change delta) {
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			change.group = d.text(v)
		case 2:
			change.base = version(d.number(v, maxNumber))
		case 3:
			change.version = version(d.number(v, maxNumber))
		case 4:
			change.slot = history.Slot(d.number(v, maxNumber))
		case 5:
			change.watched = v.varint != 0
		case 6:
			change.called = unpack[int](d, v, maxFunctions, maxFunctions-1)
		case 7:
			change.removed = append(change.removed, d.text(v))
		case 8:
			change.changed = append(change.changed, d.replica(v.data).description)
		}
		d.require(max(len(change.removed), len(change.changed)) <= maxFunctions, "too many functions in one app")
	}
	return change
}

func (d *decoder) ask(b []byte) ask {
	a := ask{have: map[string]version{}}
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			a.group = d.text(v)
		case 2:
			// A held version is laid out as a roster without a filter.
			held := d.roster(v.data)
			a.have[held.origin] = held.version
		}
	}
	return a
}

func (d *decoder) contact(b []byte) (c contact) {
	for field, v := range d.fields(b) {
		switch field {
		case 1:
			c.name = d.text(v)
		case 2:
			c.address = d.text(v)
		case 3:
			c.seen = time.Unix(d.number(v, 1<<40), 0)
		}
	}
	return c
}
