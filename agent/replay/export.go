package replay

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"io"
	"iter"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/spes/spes/agent/replay/internal/sheet"
	"github.com/spes/spes/state/history"
)

// An export is an event log with one more column. A row with a mark in it is not a call.
const (
	markColumn = "spes"
	// markFormat is followed by the slot length.
	markFormat = "version=1 slot="
	// markFunction declares a function, and when watching it began.
	markFunction = "function"
	// markStart and markStop enclose an observed stretch.
	markStart   = "start"
	markStop    = "stop"
	markPartial = "partial"
	// markEnd closes the log, so that one that was cut short is noticed.
	markEnd = "end"
)

// measuredColumns follow where a node has measured memory. Only a function's own row fills them.
var measuredColumns = []string{"full_bytes", "warm_bytes", "asleep_bytes"}

// pinnedColumn comes last where a function never sleeps, and has "yes" in that one's own row.
const pinnedColumn = "pinned"

// WriteLog writes a history as an event log that Read takes back exactly, but for the numbering.
// Functions is indexed by ID, and an unused ID has no name. The frames' slots must increase.
func WriteLog(w io.Writer, slot time.Duration, functions []history.Function, frames iter.Seq[history.Frame]) error {
	return WriteMeasuredLog(w, slot, functions, nil, frames)
}

// WriteMeasuredLog is WriteLog with what each function was seen to hold, by ID.
func WriteMeasuredLog(w io.Writer, slot time.Duration, functions []history.Function, measured []Footprint, frames iter.Seq[history.Frame]) error {
	return WriteNodeLog(w, slot, functions, measured, nil, frames)
}

// WriteNodeLog is WriteMeasuredLog that also marks, by ID, the functions that are pinned or never evicted.
func WriteNodeLog(w io.Writer, slot time.Duration, functions []history.Function, measured []Footprint, pinned []bool, frames iter.Seq[history.Frame]) error {
	if err := checkSlot(slot); err != nil {
		return err
	}
	out := csv.NewWriter(w)
	stamp := func(s history.Slot) string { return s.Start(slot).UTC().Format(time.RFC3339Nano) }
	// A write error is kept by out, which is asked once for each frame.
	var more []string
	hasSizes := slices.ContainsFunc(measured, func(f Footprint) bool { return f != Footprint{} })
	if hasSizes {
		more = slices.Clone(measuredColumns)
	}
	if slices.Contains(pinned, true) {
		more = append(more, pinnedColumn)
	}
	write := func(at string, who [4]string, count, mark string) {
		_ = out.Write(append([]string{at, who[0], who[1], who[2], who[3], count, mark}, more...))
		clear(more)
	}
	mark := func(at, mark string) { write(at, [4]string{}, "", mark) }
	write("timestamp", [4]string{"function", "app", "owner", "trigger"}, "count", markColumn)
	mark("", markFormat+slot.String())
	names := make([][4]string, len(functions))
	for id, f := range functions {
		if f.Name != "" {
			names[id] = [4]string{escape(f.Name), escape(f.App), escape(f.Owner), escape(f.Trigger)}
			if id < len(pinned) && pinned[id] {
				more[len(more)-1] = "yes"
			}
			if hasSizes {
				for at, bytes := range measured[id].figures() {
					more[at] = strconv.FormatInt(max(*bytes, 0), 10)
				}
			}
			write(stamp(max(f.Since, 0)), names[id], "0", markFunction)
		}
	}
	next := never
	for frame := range frames {
		at := stamp(frame.Slot)
		if frame.Slot != next {
			if next != never {
				if frame.Slot < next {
					return fmt.Errorf("slot %d comes after slot %d", frame.Slot, next-1)
				}
				mark(stamp(next), markStop)
			}
			mark(at, markStart)
		}
		next = frame.Slot + 1
		if frame.Partial {
			mark(at, markPartial)
		}
		for _, call := range frame.Calls {
			if call.ID < 0 || int(call.ID) >= len(names) || names[call.ID][0] == "" {
				return fmt.Errorf("slot %d has a call of the unknown function %d", frame.Slot, call.ID)
			}
			write(at, names[call.ID], strconv.FormatUint(uint64(call.Count), 10), "")
		}
		if err := out.Error(); err != nil {
			return err
		}
	}
	if next != never {
		mark(stamp(next), markStop)
	}
	mark("", markEnd)
	out.Flush()
	return out.Error()
}

// escape keeps a name text in a spreadsheet. One that does not begin with a letter could be run as
// a formula or turned into a number, so it gets an apostrophe in front. So does one in which a
// space, a separator or something unprintable is percent-encoded.
func escape(name string) string {
	var encoded strings.Builder
	for i := 0; i < len(name); {
		c, size := utf8.DecodeRuneInString(name[i:])
		if c == utf8.RuneError || !unicode.IsPrint(c) || strings.ContainsRune(` %,;|"`, c) {
			for _, b := range []byte(name[i : i+size]) {
				fmt.Fprintf(&encoded, "%%%02X", b)
			}
		} else {
			encoded.WriteRune(c)
		}
		i += size
	}
	if first, _ := utf8.DecodeRuneInString(name); name == "" || unicode.IsLetter(first) && encoded.Len() == len(name) {
		return name
	}
	return "'" + encoded.String()
}

func unescape(cell []byte) string {
	encoded, escaped := strings.CutPrefix(string(cell), "'")
	if name, err := url.PathUnescape(encoded); escaped && err == nil && name != "" {
		return name
	}
	return string(cell)
}

// marks is what an export has said about itself.
type marks struct {
	// wanted is the slot length that the user chose.
	wanted time.Duration
	// used is set once a time has been turned into a slot.
	used                    bool
	open                    int
	starts, stops, partials []time.Time
}

func (r *eventReader) readMark(mark string, cells [][]byte) error {
	if length, found := strings.CutPrefix(mark, markFormat); found {
		return r.readFormat(length)
	}
	if mark == markEnd {
		r.marks.open--
		return nil
	}
	if !slices.Contains([]string{markFunction, markStart, markStop, markPartial}, mark) {
		return r.table.Errorf(r.mark, "%.40q is unknown: was this exported by a later version?", mark)
	}
	at, err := r.readTime(cells)
	if err != nil {
		return err
	}
	switch mark {
	case markStart:
		r.marks.starts = append(r.marks.starts, at)
	case markStop:
		r.marks.stops = append(r.marks.stops, at)
	case markPartial:
		r.marks.partials = append(r.marks.partials, at)
	default:
		since := history.SlotAt(at, r.slot)
		e, err := r.entry(r.table, cells, since)
		if e == nil {
			return err
		}
		e.Since, r.marks.used = min(e.Since, since), true
		return r.readMeasured(e, cells)
	}
	if len(r.marks.starts)+len(r.marks.stops)+len(r.marks.partials) > 3*maxSlots {
		return r.table.Errorf(r.mark, "more than the limit of %d slots", maxSlots)
	}
	return nil
}

func (r *eventReader) readMeasured(e *entry, cells [][]byte) error {
	column := sheet.Find(r.table.Header, pinnedColumn)
	switch cell := sheet.Cell(cells, column); strings.ToLower(string(cell)) {
	case "yes", "true", "1":
		e.pinned = true
	case "", "no", "false", "0":
	default:
		return r.table.Errorf(column, "%.40q is neither yes nor no", cell)
	}
	for at, bytes := range e.measured.figures() {
		column := sheet.Find(r.table.Header, sheet.Normalise(measuredColumns[at]))
		if cell := sheet.Cell(cells, column); len(cell) > 0 {
			digits, _ := sheet.Decimal(cell, r.table.Separator)
			size, err := strconv.ParseFloat(digits, 64)
			if err != nil || !(size >= 0 && size <= maxBytes) {
				return r.table.Errorf(column, "%.40q is not a number of bytes", cell)
			}
			*bytes = int64(size)
		}
	}
	return nil
}

func (r *eventReader) readFormat(length string) error {
	own, err := time.ParseDuration(length)
	if err == nil {
		err = checkSlot(own)
	}
	if err != nil {
		return r.table.Errorf(r.mark, "%w", err)
	}
	slot := cmp.Or(r.marks.wanted, own)
	if r.marks.used && slot != r.slot {
		return r.table.Errorf(r.mark, "the slot length must come before the rows that it applies to, or be given with --slot")
	}
	r.slot, r.recordedSlot = slot, own
	r.marks.open++
	return nil
}

// finishExport turns the marks into slots. Where those differ in length from the log's, one that
// is only partly covered is partial.
func (r *eventReader) finishExport() error {
	m := &r.marks
	if r.recordedSlot == 0 || m.open != 0 || len(m.starts) != len(m.stops) {
		return fmt.Errorf("%s: the export is incomplete: a row marked version, start, stop or end is missing", r.name)
	}
	slices.SortFunc(m.starts, time.Time.Compare)
	slices.SortFunc(m.stops, time.Time.Compare)
	touched := func(from, until time.Time) stretch {
		return stretch{history.SlotAt(from, r.slot), history.SlotAt(until.Add(-1), r.slot) + 1}
	}
	for i, start := range m.starts {
		s := touched(start, m.stops[i])
		r.observed = append(r.observed, s)
		if !s.from.Start(r.slot).Equal(start) {
			r.partial = append(r.partial, stretch{s.from, s.from + 1})
		}
		if !s.until.Start(r.slot).Equal(m.stops[i]) {
			r.partial = append(r.partial, stretch{s.until - 1, s.until})
		}
	}
	for _, at := range m.partials {
		r.partial = append(r.partial, touched(at, at.Add(r.recordedSlot)))
	}
	r.observed = r.observed.merged()
	for _, e := range r.entries {
		for _, piece := range e.pieces {
			for c := piece.cursor(); c.slot != never; c.advance() {
				if !r.observed.holds(c.slot) {
					return fmt.Errorf("%s: the call of %q at %s is not between a start and a stop", r.name, e.Name,
						c.slot.Start(r.slot).UTC().Format(time.RFC3339Nano))
				}
			}
		}
	}
	return nil
}
