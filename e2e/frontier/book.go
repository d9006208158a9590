package main

import (
	"bytes"
	"encoding/csv"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
)

// figure is one of a run's measurements.
type figure int

// A peak leaves out zram, as a limit does. A slow call took over twice always-on's P99.
const (
	limitMiB figure = iota
	memoryMiB
	peakMiB
	meanMS
	p50MS
	p99MS
	leadInMS
	writtenMiB
	requests
	cold
	slow
	failed
	timedOut
	figureCount
)

var header = []string{
	"round", "run", "limit_mib", "memory_mib", "peak_mib", "mean_ms", "p50_ms", "p99_ms", "worst_lead_in_ms", "written_mib",
	"requests", "cold", "slow", "failed", "timed_out",
}

var runName, plainNumber = regexp.MustCompile(`^[a-z0-9-]+/[a-z]+/[a-z]+$`), regexp.MustCompile(`^[0-9.]+$`)

// point is one run of one round.
type point struct {
	round   int
	run     string
	figures [figureCount]float64
}

func pointOf(round int, run string, limit int64, result live.Result, slowAfter time.Duration) point {
	inMiB := func(bytes int64) float64 { return float64(bytes >> 20) }
	inMS := func(wait time.Duration) float64 { return float64(wait.Microseconds()/10) / 100 }
	count := func(passes func(live.Call) bool) float64 { return float64(len(result.Only(passes).Calls)) }
	var peak int64
	for _, sample := range result.Usage {
		peak = max(peak, sample.Total()-sample.Compressed)
	}
	return point{round, run, [...]float64{
		limitMiB: inMiB(limit), memoryMiB: inMiB(result.Held(rig.Usage.Total)), peakMiB: inMiB(peak),
		meanMS: inMS(result.Mean()), p50MS: inMS(result.Quantile(0.5)), p99MS: inMS(result.Quantile(0.99)), leadInMS: inMS(result.WorstLeadIn),
		writtenMiB: inMiB(result.Written), requests: float64(len(result.Calls)), cold: float64(result.Cold),
		slow:   count(func(c live.Call) bool { return c.Took > slowAfter }),
		failed: count(func(c live.Call) bool { return c.Err != nil }), timedOut: count(func(c live.Call) bool { return c.TimedOut }),
	}}
}

func (p point) String() string {
	f := p.figures
	return fmt.Sprintf("%-26s %5.0f MiB, mean %6.2f ms, P50 %5.2f, P99 %6.1f, worst in the lead-in %5.0f; %4.0f MiB written, %3.0f cold, %3.0f slow, %.0f of %.0f failed",
		p.run, f[memoryMiB], f[meanMS], f[p50MS], f[p99MS], f[leadInMS], f[writtenMiB], f[cold], f[slow], f[failed], f[requests])
}

// book has the points of all rounds. With a path, it keeps them there as they come.
type book struct {
	path   string
	points []point
}

func openBook(path string) (*book, error) {
	b := &book{path: path}
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return b, nil
	} else if err != nil {
		return nil, err
	}
	if b.points, err = parsePoints(content); err != nil {
		return nil, fmt.Errorf("%s is not as this command wrote it, so restore it or name another file: %w", path, err)
	}
	return b, nil
}

func parsePoints(content []byte) (points []point, err error) {
	rows, err := csv.NewReader(bytes.NewReader(content)).ReadAll()
	if err != nil {
		return nil, err
	} else if len(rows) == 0 || !slices.Equal(rows[0], header) {
		return nil, fmt.Errorf("line 1 must be %s", strings.Join(header, ","))
	}
	for line, row := range rows[1:] {
		p := point{run: row[1]}
		if p.round, err = strconv.Atoi(row[0]); err != nil || !runName.MatchString(p.run) {
			return nil, fmt.Errorf("line %d must begin with a round and a run, such as 1,%s", line+2, alwaysOnRun)
		}
		for at, cell := range row[2:] {
			if p.figures[at], err = strconv.ParseFloat(cell, 64); err != nil || !plainNumber.MatchString(cell) {
				return nil, fmt.Errorf("line %d: %s is %q, which is no plain number", line+2, header[at+2], cell)
			}
		}
		points = append(points, p)
	}
	return points, nil
}

func (b *book) add(p point) error {
	if b.points = append(b.points, p); b.path == "" {
		return nil
	}
	rows := [][]string{header}
	for _, p := range b.points {
		row := []string{strconv.Itoa(p.round), p.run}
		for _, value := range p.figures {
			row = append(row, strconv.FormatFloat(value, 'f', -1, 64))
		}
		rows = append(rows, row)
	}
	var content bytes.Buffer
	return errors.Join(csv.NewWriter(&content).WriteAll(rows), os.WriteFile(b.path, content.Bytes(), 0o644))
}

func (b *book) nextRound() (round int) {
	for _, p := range b.points {
		round = max(round, p.round)
	}
	return round + 1
}

func (b *book) find(round int, run string) (point, bool) {
	if at := slices.IndexFunc(b.points, func(p point) bool { return p.round == round && p.run == run }); at >= 0 {
		return b.points[at], true
	}
	return point{}, false
}

// median is over the rounds in which a run took place and has the value. It also counts those.
func (b *book) median(run string, value func(point) (float64, bool)) (middle float64, rounds int) {
	var values []float64
	for _, p := range b.points {
		if p.run == run {
			if one, has := value(p); has {
				values = append(values, one)
			}
		}
	}
	if len(values) == 0 {
		return 0, 0
	}
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2, len(values)
}

// medians has a point for each run, in the order in which they first came.
func (b *book) medians() (all []point) {
	for _, p := range b.points {
		if !slices.ContainsFunc(all, func(other point) bool { return other.run == p.run }) {
			for at := range p.figures {
				p.figures[at], _ = b.median(p.run, func(one point) (float64, bool) { return one.figures[at], true })
			}
			all = append(all, p)
		}
	}
	return all
}
