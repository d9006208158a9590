package replay

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/replay/internal/metric"
	"github.com/spes/spes/agent/replay/internal/sheet"
)

// sampleReader reads the layouts that hold a metric: Prometheus's, and Grafana's wide and long CSV.
type sampleReader struct {
	*part
	set      metric.Set
	clock    sheet.Clock
	doubtful string
}

func (p *part) newSampleReader() *sampleReader {
	p.layout, p.applied[valuesFlag] = metrics, true
	return &sampleReader{part: p, set: metric.Set{Kind: metric.Kind(p.guide.Values)}}
}

func (p *part) readPrometheus(text *sheet.Text) error {
	r := p.newSampleReader()
	if err := r.set.ReadAnswers(text.Stream()); err != nil {
		return fmt.Errorf("%s: %w", p.name, err)
	}
	return r.finish()
}

// label takes a series' legend, which is a name or a list of labels.
func (r *sampleReader) label(series *metric.Series, legend string) {
	r.set.Kind = cmp.Or(r.set.Kind, metric.KindOfTitle(legend))
	series.Function, series.Labels = legend, metric.ParseLabels(legend)
}

func (r *sampleReader) add(table *sheet.Reader, series *metric.Series, at time.Time, cells [][]byte, column int) error {
	value, err := metric.ParseValue(sheet.Cell(cells, column), table.Separator)
	if err == nil && series.Function != "" {
		err = r.set.Add(series, at, value.Number)
	}
	if err != nil {
		return table.Errorf(column, "%w", err)
	}
	if value.PerSecond {
		r.set.Kind = cmp.Or(r.set.Kind, metric.Rate)
	}
	if value.Doubtful && r.doubtful == "" {
		r.doubtful = fmt.Sprintf("line %d: %.40q", table.Line, cells[column])
	}
	return nil
}

// rows visits each row with its time, and then turns the samples into calls.
func (r *sampleReader) rows(table *sheet.Reader, visit func(cells [][]byte, at time.Time) error) error {
	var seen extent
	for table.Next() {
		if table.AtHeader() {
			continue
		}
		cells, err := table.Cells()
		if err != nil {
			return err
		}
		at, err := r.timeOf(table, cells, &r.clock)
		if err != nil {
			return err
		}
		here := sighting{at, r.name, table.Line}
		if err := cmp.Or(seen.absorb(extent{here, here}), visit(cells, at)); err != nil {
			return err
		}
	}
	if err := cmp.Or(table.Err(), seen.checkDayNumbers(r.clock)); err != nil {
		return err
	}
	return r.finish()
}

func (p *part) readWide(table *sheet.Reader) error {
	r := p.newSampleReader()
	series := make([]*metric.Series, len(table.Titles))
	var names []string
	for column, title := range table.Titles {
		if column != p.columns.time && column != p.columns.date && title != "" {
			series[column], _ = r.set.Find(fmt.Sprint(column))
			r.label(series[column], title)
			names = append(names, title)
		}
	}
	p.notef("%s: each column is read as a function (%s); if one column names the functions, pass --columns function=NAME", p.name, quoteSome(names))
	return r.rows(table, func(cells [][]byte, at time.Time) error {
		for column := range cells {
			if series[column] != nil {
				if err := r.add(table, series[column], at, cells, column); err != nil {
					return err
				}
			}
		}
		return nil
	})
}

func (p *part) readLong(table *sheet.Reader) error {
	r, c := p.newSampleReader(), p.columns
	r.set.Kind = cmp.Or(r.set.Kind, sampledNames[table.Header[c.count]])
	p.noteGuessedColumns(table)
	var key []byte
	return r.rows(table, func(cells [][]byte, at time.Time) error {
		// Every other column may be a label that tells one counter from another.
		key = key[:0]
		for column, cell := range cells {
			if column != c.time && column != c.date && column != c.count {
				key = append(append(key, cell...), 0)
			}
		}
		series, isNew := r.set.Find(string(key))
		if isNew {
			if len(r.set.Series) > maxFunctions {
				return table.Errorf(c.count, "more than the limit of %d series: leave out the columns that differ in every row", maxFunctions)
			}
			names, err := p.whoIn(table, cells)
			if err != nil {
				return err
			}
			series.App, series.Owner, series.Trigger = string(names[1]), string(names[2]), string(names[3])
			r.label(series, string(names[0]))
		}
		return r.add(table, series, at, cells, c.count)
	})
}

var kindInWords = map[metric.Kind]string{
	metric.Calls: "calls in each step", metric.Counter: "counters, whose rises are calls",
	metric.Rate: "calls per second (a window longer than the step makes functions look busier than they are)",
}

func (r *sampleReader) finish() error {
	p := r.part
	if err := r.nameSeries(); err != nil {
		return err
	}
	p.step = r.set.Settle()
	if p.step == 0 && r.set.Kind != metric.Calls && len(r.set.Series) > 0 {
		return fmt.Errorf("%s: no series has two samples, so there is no history: export a range of time", p.name)
	}
	if p.guide.Values == "" {
		p.notef("%s: the values are read as %s; --values %s says otherwise", p.name, kindInWords[r.set.Kind],
			strings.Join(slices.DeleteFunc([]string{"calls", "counter", "rate"}, func(kind string) bool { return kind == string(r.set.Kind) }), " or "))
	}
	if r.doubtful != "" {
		p.notef("%s: %s is read as a fraction, not as thousands", p.name, r.doubtful)
	}
	var e *entry
	var last *metric.Series
	err := r.set.Each(p.step, func(series *metric.Series, at time.Time, calls uint32) (err error) {
		if series != last {
			last = series
			if e, err = p.named(who{[]byte(series.Function), []byte(series.App), []byte(series.Owner), []byte(series.Trigger)}, at); err != nil {
				return err
			}
		}
		return p.record(e, sighting{at, p.name, noLine}, calls)
	})
	switch {
	case err != nil:
		return fmt.Errorf("%s: %w", p.name, err)
	case len(p.entries)+p.skipped.unmatched.lines == 0:
		return fmt.Errorf("%s: it has no sample: check the query and its range of time", p.name)
	}
	p.packEvents()
	return nil
}
