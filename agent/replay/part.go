package replay

import (
	"bytes"
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"

	"golang.org/x/text/unicode/norm"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/agent/replay/internal/sheet"
	"github.com/spes/spes/state/history"
)

// part is what one file holds.
type part struct {
	name    string
	guide   guide
	layout  layout
	slot    time.Duration
	columns columns
	// exported marks a log that WriteLog wrote, which says for itself what was observed.
	exported bool
	// recordedSlot is an export's own slot length, and step how far apart any other file's times are.
	recordedSlot, step time.Duration
	// undated marks a file of minutes whose name tells no day. It was read as beginning on day 1.
	undated           bool
	observed, partial stretches
	extent            extent
	entries           []*entry
	index             map[string]*entry
	key               []byte
	// routes holds the requests whose functions are not known yet. namedExtent is that of all other calls.
	routes      map[route]*routeCalls
	namedExtent extent
	// applied holds the flags, and the roles of --columns, that had a use here.
	applied map[string]bool
	// held counts the entries' events.
	held    int
	calls   int64
	skipped skipped
	notes   []string
}

func (p *part) notef(format string, args ...any) {
	if note := fmt.Sprintf(format, args...); !slices.Contains(p.notes, note) {
		p.notes = append(p.notes, note)
	}
}

// entry is one function. Since is never, unless the file declares it.
type entry struct {
	history.Function
	measured Footprint
	pinned   bool
	// triggerAt is when Trigger was seen. The earliest wins, so that the order of rows is free.
	triggerAt history.Slot
	// found is set once an access log has another answer than 404 for it.
	found  bool
	pieces []series
	events []event
}

func (e *entry) offerTrigger(trigger string, at history.Slot) {
	if trigger != "" && (e.Trigger == "" || at < e.triggerAt || at == e.triggerAt && trigger < e.Trigger) {
		e.Trigger, e.triggerAt = trigger, at
	}
}

func (e *entry) absorb(other *entry) {
	e.Since, e.found, e.measured = min(e.Since, other.Since), e.found || other.found, e.measured.larger(other.measured)
	e.pinned = e.pinned || other.pinned
	e.offerTrigger(other.Trigger, other.triggerAt)
	e.pieces = append(e.pieces, other.pieces...)
}

// who is a function's name, app, owner and trigger, as a file spells them.
type who [4][]byte

// whoIn returns no name for a row whose path names no function.
func (p *part) whoIn(table *sheet.Reader, cells [][]byte) (names who, err error) {
	c := p.columns
	for at, column := range [...]int{c.function, c.app, c.owner, c.trigger} {
		names[at] = sheet.Cell(cells, column)
		if err := checkName(names[at]); err != nil {
			return names, table.Errorf(column, "%w", err)
		}
	}
	if c.path >= 0 {
		names[0] = []byte(p.functionAt(accesslog.PathOf(string(sheet.Cell(cells, c.path))), table.Line, table.Raw()))
	} else if len(names[0]) == 0 {
		return names, table.Errorf(c.function, "the function has no name")
	}
	return names, nil
}

func checkName(name []byte) error {
	if len(name) > maxNameBytes {
		return fmt.Errorf("the name is longer than the limit of %d bytes", maxNameBytes)
	}
	if bytes.IndexByte(name, 0) >= 0 {
		return fmt.Errorf("the name %.40q holds a zero byte: the file is damaged", name)
	}
	return nil
}

// entry returns the function that a row names, or nil for a row to skip.
func (p *part) entry(table *sheet.Reader, cells [][]byte, at history.Slot) (*entry, error) {
	names, err := p.whoIn(table, cells)
	if err != nil || len(names[0]) == 0 {
		return nil, err
	}
	e, err := p.enrol(names, at)
	if err != nil {
		return nil, table.Errorf(max(p.columns.function, p.columns.path), "%w", err)
	}
	return e, nil
}

// named is entry for names that come from no table.
func (p *part) named(names who, at time.Time) (*entry, error) {
	if err := checkName(names[0]); err != nil {
		return nil, err
	}
	return p.enrol(names, history.SlotAt(at, p.slot))
}

// defaultNamespace is what OpenFaaS adds to a name, and then its dashboard's legend.
var defaultNamespace = regexp.MustCompile(`(.)\.openfaas-fn( \d{3})?$`)

// plainName is the one spelling of a name that no export has escaped.
func plainName(name []byte) string {
	return defaultNamespace.ReplaceAllString(norm.NFC.String(string(name)), "$1")
}

// enrol finds or adds a function. Names need be unique only within an app.
func (p *part) enrol(names who, at history.Slot) (*entry, error) {
	p.key = p.key[:0]
	for _, name := range names {
		p.key = append(append(p.key, name...), 0)
	}
	e := p.index[string(p.key)]
	if e == nil {
		if len(p.entries) == maxFunctions {
			return nil, fmt.Errorf("more than the limit of %d functions", maxFunctions)
		}
		text := plainName
		if p.exported {
			text = unescape
		}
		e = &entry{triggerAt: at, Function: history.Function{Name: text(names[0]), App: text(names[1]), Owner: text(names[2]), Trigger: text(names[3]), Since: never}}
		if !p.exported {
			e.Trigger = strings.ToLower(e.Trigger)
		}
		p.index[string(p.key)], p.entries = e, append(p.entries, e)
	}
	e.triggerAt = min(e.triggerAt, at)
	return e, nil
}

// record adds calls, in any order. Even none show that the time was observed.
func (p *part) record(e *entry, when sighting, calls uint32) error {
	if !p.exported {
		if err := p.extent.absorb(extent{when, when}); err != nil {
			return err
		}
	}
	if calls == 0 {
		return nil
	}
	if len(e.events) == cap(e.events) {
		// Memory follows the number of busy slots, not of rows. The room left keeps sorts rare.
		p.held -= len(e.events)
		e.events = tidy(e.events)
		p.held += len(e.events)
		if len(e.events) > cap(e.events)/2 {
			e.events = append(make([]event, 0, 2*len(e.events)), e.events...)
		}
	}
	e.events, p.calls = append(e.events, event{history.SlotAt(when.at, p.slot), calls}), p.calls+int64(calls)
	if p.held++; p.held > maxLogEvents {
		return fmt.Errorf("%v: more than the limit of %d busy slots in one file: split it, or choose a longer --slot", when, maxLogEvents)
	}
	return nil
}

func (p *part) packEvents() {
	for _, e := range p.entries {
		e.pack()
	}
	for _, t := range p.routes {
		t.pack()
	}
}

func (e *entry) pack() {
	if len(e.events) > 0 {
		e.pieces, e.events = []series{pack(tidy(e.events))}, nil
	}
}

var timeOfDay = regexp.MustCompile(`^\d\d?:\d\d`)

// timeOf returns the time of a table's row.
func (p *part) timeOf(table *sheet.Reader, cells [][]byte, clock *sheet.Clock) (time.Time, error) {
	cell := sheet.Cell(cells, p.columns.time)
	if len(cell) == 0 {
		return time.Time{}, table.Errorf(p.columns.time, "the time is missing")
	}
	if p.columns.date >= 0 {
		cell = slices.Concat(sheet.Cell(cells, p.columns.date), []byte(" "), cell)
	}
	at, err := clock.Parse(cell, table.Separator)
	if err != nil {
		return at, table.Errorf(p.columns.time, "%w", err)
	}
	return at, nil
}
