package replay

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"path/filepath"
	"regexp"
	"strconv"
	"time"

	"github.com/spes/spes/agent/replay/internal/sheet"
	"github.com/spes/spes/state/history"
)

const minutesPerDay = 1440

// origin is the midnight on which a trace without dates begins: a Monday, like Azure's of 2019.
var origin = time.Date(2019, time.July, 15, 0, 0, 0, 0, time.UTC)

var dayInName = regexp.MustCompile(`(?i)(?:^|[^a-z0-9])d(?:ay)?[-_ ]?(\d{1,3})(?:[^a-z0-9]|$)`)

type minuteColumn struct{ column, minute int }

func minuteColumns(header []string) []minuteColumn {
	var minutes []minuteColumn
	for column, name := range header {
		if minute, err := strconv.Atoi(name); err == nil {
			minutes = append(minutes, minuteColumn{column, minute})
		}
	}
	return minutes
}

// minuteReader reads the Azure 2019 layout: a row for each function, a column for each minute.
type minuteReader struct {
	table   *sheet.Reader
	minutes []minuteColumn
	// regular is set when the minutes are the last columns, and consecutive.
	regular bool
	// zero is the slot of the minute numbered zero.
	zero   history.Slot
	cells  [][]byte
	events []event
}

func (p *part) readMinutes(table *sheet.Reader) error {
	if p.slot != time.Minute {
		return fmt.Errorf("%s: %s has slots of one minute, not of %v", p.name, azure2019, p.slot)
	}
	r := minuteReader{table: table, minutes: minuteColumns(table.Header), regular: true}
	lowest, highest, seen := r.minutes[0].minute, 0, map[int]bool{}
	for i, m := range r.minutes {
		if seen[m.minute] || m.minute > maxSpanDays*minutesPerDay {
			return table.Errorf(m.column, "this minute is repeated, or beyond the limit of %d days", maxSpanDays)
		}
		// A column where just one minute is missing is that minute, under a damaged name.
		previous := minuteColumn{max(p.columns.function, p.columns.app, p.columns.owner, p.columns.trigger), 0}
		if i > 0 {
			previous = r.minutes[i-1]
		}
		if m.column == previous.column+2 && m.minute == previous.minute+2 {
			return table.Errorf(m.column-1, "this column should be minute %d", m.minute-1)
		}
		seen[m.minute], lowest, highest = true, min(lowest, m.minute), max(highest, m.minute)
		r.regular = r.regular && m.minute == r.minutes[0].minute+i && m.column == len(table.Header)-len(r.minutes)+i
	}
	number := 1
	if m := dayInName.FindStringSubmatch(filepath.Base(p.name)); m != nil {
		number, _ = strconv.Atoi(m[1])
	} else {
		p.undated = true
	}
	// Azure numbers a day's minutes from 1. A table that has a minute 0 counts from there.
	base := min(lowest, 1)
	r.zero = history.SlotAt(origin, time.Minute) + history.Slot((number-1)*minutesPerDay-base)
	for rows := 0; table.Next(); rows++ {
		if table.AtHeader() {
			// Days that were joined into one stream.
			r.zero, rows = r.zero+history.Slot(((highest-base)/minutesPerDay+1)*minutesPerDay), -1
			continue
		}
		if rows == 0 {
			for _, m := range r.minutes {
				p.observed = append(p.observed, stretch{r.zero + history.Slot(m.minute), r.zero + history.Slot(m.minute) + 1})
			}
			p.observed = p.observed.merged()
		}
		if !r.parsePlain() {
			if err := r.parse(); err != nil {
				return err
			}
		}
		calls, at := pack(r.events), never
		if calls.tokens != nil {
			at = calls.first
		}
		e, err := p.entry(table, r.cells, at)
		if err != nil {
			return err
		}
		if calls.tokens != nil {
			e.pieces = append(e.pieces, calls)
		}
	}
	return table.Err()
}

// parse reads any row.
func (r *minuteReader) parse() error {
	cells, err := r.table.Cells()
	if err != nil {
		return err
	}
	r.cells, r.events = append(r.cells[:0], cells...), r.events[:0]
	for _, m := range r.minutes {
		if m.column >= len(cells) {
			return r.table.Errorf(m.column, "the row ends after %d of %d cells", len(cells), len(r.table.Header))
		}
		if len(cells[m.column]) == 0 {
			continue
		}
		count, err := sheet.Count(cells[m.column], r.table.Separator)
		if err != nil {
			return r.table.Errorf(m.column, "%w", err)
		}
		if count > 0 {
			r.events = append(r.events, event{r.zero + history.Slot(m.minute), count})
		}
	}
	r.events = tidy(r.events)
	return nil
}

// parsePlain reads a row of bare names and digits many times faster than parse, to which it
// leaves every other row by reporting false.
func (r *minuteReader) parsePlain() bool {
	row, separator := r.table.Raw(), r.table.Separator
	if !r.regular {
		return false
	}
	r.cells = r.cells[:0]
	for range r.minutes[0].column {
		end := bytes.IndexByte(row, separator)
		if end < 0 || bytes.IndexByte(row[:end], '"') >= 0 {
			return false
		}
		r.cells, row = append(r.cells, bytes.TrimSpace(row[:end])), row[end+1:]
	}
	const everyOtherByte = 0x0001000100010001
	fourZeros := ('0' | uint64(separator)<<8) * everyOtherByte
	first := r.zero + history.Slot(r.minutes[0].minute)
	slot, events := first, r.events[:0]
	for i := 0; i <= len(row); {
		// Most cells are one digit, and are taken four at a time.
		for ; i+8 <= len(row); i, slot = i+8, slot+4 {
			digits := binary.LittleEndian.Uint64(row[i:]) ^ fourZeros
			if (digits|(digits+6*everyOtherByte))&^(0xf*everyOtherByte) != 0 {
				break
			}
			for at := slot; digits != 0; at, digits = at+1, digits>>16 {
				if count := uint32(digits & 0xf); count > 0 {
					events = append(events, event{at, count})
				}
			}
		}
		start, count := i, uint32(0)
		for ; i < len(row) && row[i]-'0' <= 9; i++ {
			count = count*10 + uint32(row[i]-'0')
		}
		if i-start > 9 || i < len(row) && row[i] != separator {
			return false
		}
		if count > 0 {
			events = append(events, event{slot, count})
		}
		i, slot = i+1, slot+1
	}
	r.events = events
	return int(slot-first) == len(r.minutes)
}
