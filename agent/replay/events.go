package replay

import (
	"fmt"
	"time"

	"github.com/spes/spes/agent/replay/internal/sheet"
	"github.com/spes/spes/state/history"
)

var timestampNames = []string{"timestamp", "time", "datetime"}

// sighting is a time and the place where it was read.
type sighting struct {
	at   time.Time
	file string
	line int
}

func (s sighting) String() string {
	return fmt.Sprintf("%s: line %d (%s)", s.file, s.line, s.at.UTC().Format(time.DateTime))
}

// extent is the range of a log's times. It is empty while its lines are zero.
type extent struct{ earliest, latest sighting }

// absorb widens the extent, and refuses a stray time before anything is sized by it.
func (e *extent) absorb(other extent) error {
	if other.earliest.line == 0 {
		return nil
	}
	if e.earliest.line == 0 || other.earliest.at.Before(e.earliest.at) {
		e.earliest = other.earliest
	}
	if e.latest.line == 0 || other.latest.at.After(e.latest.at) {
		e.latest = other.latest
	}
	if e.latest.at.Unix()-e.earliest.at.Unix() > maxSpanDays*86400 {
		return fmt.Errorf("%v and %v are further apart than the limit of %d days: mend or remove the stray timestamp",
			e.earliest, e.latest, maxSpanDays)
	}
	return nil
}

// eventReader reads the layouts with a row for each call: event logs and Azure's of 2021.
type eventReader struct {
	*part
	table                            *sheet.Reader
	timestamp, duration, count, mark int
	clock                            sheet.Clock
	marks                            marks
	held                             int
}

// readEvents buckets calls into slots of the wanted length, or of the log's own when that is zero.
func (p *part) readEvents(table *sheet.Reader, wanted time.Duration) error {
	r := eventReader{
		part: p, table: table, duration: -1, marks: marks{wanted: wanted},
		timestamp: sheet.Find(table.Header, timestampNames...),
		count:     sheet.Find(table.Header, "count"),
		mark:      sheet.Find(table.Header, markColumn),
	}
	if p.layout == azure2021 {
		r.timestamp, r.duration = sheet.Find(table.Header, "endtimestamp"), sheet.Find(table.Header, "duration")
	}
	if err := table.Unique(r.timestamp, r.duration, r.count, r.mark); err != nil {
		return err
	}
	p.exported = r.mark >= 0
	for table.Next() {
		if table.AtHeader() {
			continue
		}
		if err := r.readRow(); err != nil {
			return err
		}
	}
	if err := table.Err(); err != nil {
		return err
	}
	// Spreadsheets count days from 1900, which puts these years between the two numbers.
	if r.clock.Numeric && p.extent.earliest.at.Unix() >= 36_526 && p.extent.latest.at.Unix() < 55_000 &&
		p.extent.latest.at.Sub(p.extent.earliest.at) < maxSpanDays*time.Second && !p.exported {
		return fmt.Errorf("%s: line %d: the timestamps look like a spreadsheet's day numbers: format the column as 2024-11-15 16:57:50",
			p.name, p.extent.earliest.line)
	}
	for _, e := range p.entries {
		if len(e.events) > 0 {
			e.pieces, e.events = []series{pack(tidy(e.events))}, nil
		}
	}
	if p.exported {
		return r.finishExport()
	}
	return nil
}

func (r *eventReader) readRow() error {
	cells, err := r.table.Cells()
	if err != nil {
		return err
	}
	if mark := sheet.Cell(cells, r.mark); len(mark) > 0 {
		return r.readMark(string(mark), cells)
	}
	at, err := r.readTime(cells)
	if err != nil {
		return err
	}
	if !r.exported {
		here := sighting{at, r.name, r.table.Line}
		if err := r.extent.absorb(extent{here, here}); err != nil {
			return err
		}
	}
	call := event{history.SlotAt(at, r.slot), 1}
	if cell := sheet.Cell(cells, r.count); len(cell) > 0 {
		if call.count, err = sheet.Count(cell, r.table.Separator); err != nil {
			return r.table.Errorf(r.count, "%w", err)
		}
	}
	e, err := r.entry(r.table, cells, call.slot)
	if err != nil || call.count == 0 {
		return err
	}
	r.marks.used = true
	if len(e.events) == cap(e.events) {
		// Memory follows the number of busy slots, not of rows. The room left keeps sorts rare.
		r.held -= len(e.events)
		e.events = tidy(e.events)
		r.held += len(e.events)
		if len(e.events) > cap(e.events)/2 {
			e.events = append(make([]event, 0, 2*len(e.events)), e.events...)
		}
	}
	e.events = append(e.events, call)
	if r.held++; r.held > maxLogEvents {
		return r.table.Errorf(r.timestamp, "more than the limit of %d busy slots in one file: split it, or choose a longer --slot", maxLogEvents)
	}
	return nil
}

// readTime returns when a row's call began.
func (r *eventReader) readTime(cells [][]byte) (time.Time, error) {
	cell := sheet.Cell(cells, r.timestamp)
	if len(cell) == 0 {
		return time.Time{}, r.table.Errorf(r.timestamp, "the time is missing")
	}
	if r.duration < 0 {
		at, err := r.clock.Parse(cell, r.table.Separator)
		if err != nil {
			return at, r.table.Errorf(r.timestamp, "%w", err)
		}
		return at, nil
	}
	end, err := sheet.Seconds(cell, r.table.Separator)
	if err != nil {
		return time.Time{}, r.table.Errorf(r.timestamp, "%w", err)
	}
	duration, err := sheet.Seconds(sheet.Cell(cells, r.duration), r.table.Separator)
	if err != nil {
		return time.Time{}, r.table.Errorf(r.duration, "%w", err)
	}
	// A call that was under way when the trace began counts in the first slot.
	return origin.Add(max(end-duration, 0)), nil
}
