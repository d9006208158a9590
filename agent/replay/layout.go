package replay

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io"
	"maps"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/agent/replay/internal/metric"
	"github.com/spes/spes/agent/replay/internal/sheet"
)

// Hints tells what a file does not tell by itself. The zero value serves for most.
type Hints struct {
	// FunctionPattern is matched against a request's path, less its query. Its first group names the
	// function. By default functions are named by OpenFaaS's paths, or else by a log's services or hosts.
	FunctionPattern string
	// Columns names the column, JSON key or label that has a role: time, function, count, path, app,
	// owner or trigger.
	Columns map[string]string
	// Values says what a metric's numbers are: calls, counter or rate. The default is a guess.
	Values string
	// LogFormat describes the lines of an access log, as nginx's log_format does.
	LogFormat string
}

const patternFlag, formatFlag, valuesFlag = "--function-pattern", "--log-format", "--values"

type layout string

const (
	azure2019 layout = "the Azure 2019 layout"
	azure2021 layout = "the Azure 2021 layout"
	eventLog  layout = "an event log"
	accessLog layout = "an access log"
	metrics   layout = "a metric's samples"
)

// errNoTrace marks a file that has none of the layouts, and errEmpty one that has nothing at all.
var (
	errNoTrace = errors.New("no header that is known")
	errEmpty   = errors.New("it is empty")
)

var (
	// functionNames leave no doubt, as otherFunctionNames do.
	functionNames      = []string{"function", "hashfunction", "func", "functionname", "faasfunction", "fn", "fnname", "funcname", "functionid"}
	otherFunctionNames = []string{
		"service", "servicename", "exportedservice", "configurationname", "lambda", "action", "workload", "deployment", "container",
		"containername", "series", "name", "metric", "handler", "endpoint", "route", "application", "app",
	}
	// usualNames holds the names of each role's column, the likeliest first.
	usualNames = map[string][]string{
		"time": {
			"timestamp", "time", "datetime", "ts", "timeiso8601", "timelocal", "msec", "realtimetimestamp", "starttime", "startedat", "start",
			"eventtime", "invokedat", "calledat", "createdat", "timestamputc", "timeutc", "timestampms", "epoch", "unixtime", "when", "date", "minute", "hour", "day",
		},
		"function": slices.Concat(functionNames, otherFunctionNames),
		"count": {
			"count", "requests", "invocations", "calls", "value", "valuea", "requestcount", "invocationcount", "callcount",
			"numrequests", "numcalls", "hits", "executions", "rate", "rps",
		},
		"path": {
			"requesturi", "requestpath", "path", "uri", "url", "request", "requesturl", "urlpath", "httppath", "httpurl", "httprequesturi",
			"httprequestrequesturl", "requrl", "requri", "urloriginal", "requestline", "httprequest", "httpuri", "documenturi", "xenvoyoriginpath", "haproxyrequesturi",
		},
		"app": {"app", "hashapp"}, "owner": {"owner", "hashowner"}, "trigger": {"trigger"},
	}
	// sampledNames are the counts that come from a metric, and what each says of its kind.
	sampledNames = map[string]metric.Kind{"value": "", "valuea": "", "rate": metric.Rate, "rps": metric.Rate}
)

// guide is Hints, checked.
type guide struct {
	Hints
	slot    time.Duration
	pattern accesslog.Pattern
	format  *accesslog.Format
}

func (o ReadOptions) guide() (g guide, err error) {
	g = guide{Hints: o.Hints, slot: o.Slot}
	if o.Slot != 0 {
		if err := checkSlot(o.Slot); err != nil {
			return g, err
		}
	}
	if g.pattern, err = accesslog.NewPattern(o.FunctionPattern); err != nil {
		return g, fmt.Errorf("--function-pattern: %w", err)
	}
	for role, name := range o.Columns {
		if usualNames[role] == nil || sheet.Normalise(name) == "" {
			return g, fmt.Errorf("--columns: write ROLE=NAME, not %q; the roles are %s", role+"="+name, strings.Join(slices.Sorted(maps.Keys(usualNames)), ", "))
		}
	}
	if o.LogFormat != "" {
		if g.format, err = accesslog.NewFormat(o.LogFormat, o.logKeys()); err != nil {
			return g, fmt.Errorf("--log-format: %w", err)
		}
	}
	if !slices.Contains([]metric.Kind{"", metric.Calls, metric.Counter, metric.Rate}, metric.Kind(o.Values)) {
		return g, fmt.Errorf("--values: write calls, counter or rate, not %q", o.Values)
	}
	return g, nil
}

// names returns the name that the user gave to a role, or else the usual ones.
func (h Hints) names(role string, usual ...string) []string {
	if name := h.Columns[role]; name != "" {
		return []string{sheet.Normalise(name)}
	}
	if usual == nil {
		return usualNames[role]
	}
	return usual
}

// columns says where a table keeps what; -1 where it does not. date is set when time lacks it.
type columns struct{ time, date, function, path, count, app, owner, trigger int }

func (h Hints) columnsOf(table *sheet.Reader) columns {
	find := func(role string) int { return sheet.Find(table.Header, h.names(role)...) }
	c := columns{find("time"), -1, find("function"), find("path"), find("count"), find("app"), find("owner"), find("trigger")}
	if c.time >= 0 {
		if times := table.Sample(c.time); len(times) > 0 && timeOfDay.Match(times[0]) {
			c.date = sheet.Find(table.Header, "date", "day")
		}
	}
	if c.path >= 0 && h.Columns["path"] == "" && !slices.ContainsFunc(table.Sample(c.path), isPath) {
		c.path = -1
	}
	switch {
	case c.function < 0 || h.Columns["function"] != "":
	// A wide table may have a function that is called "service".
	case c.path >= 0 && (h.FunctionPattern != "" || h.Columns["path"] != ""),
		!slices.Contains(functionNames, table.Header[c.function]) && (c.path >= 0 || holdsNumbers(table, c.function)):
		c.function = -1
	}
	if c.function >= 0 {
		c.path = -1
	}
	if c.app == c.function {
		c.app = -1
	}
	return c
}

func isPath(cell []byte) bool { return accesslog.PathOf(string(cell)) != "" }

// census counts the numbers and the other texts in the first rows of a column.
func census(table *sheet.Reader, column int) (numbers, texts int) {
	for _, cell := range table.Sample(column) {
		if _, err := metric.ParseValue(cell, table.Separator); err != nil {
			texts++
		} else if !metric.IsNoData(cell) {
			numbers++
		}
	}
	return numbers, texts
}

func holdsNumbers(table *sheet.Reader, column int) bool {
	numbers, texts := census(table, column)
	return numbers > 0 && texts == 0
}

// layoutOf knows the tables that name a function in each row.
func (h Hints) layoutOf(table *sheet.Reader) layout {
	const manyMinutes = 10
	c, minutes := h.columnsOf(table), len(minuteColumns(table.Header))
	switch {
	case c.function < 0 && c.path < 0:
		return ""
	case c.function >= 0 && sheet.Find(table.Header, "endtimestamp") >= 0 && sheet.Find(table.Header, "duration") >= 0:
		return azure2021
	case c.function >= 0 && (minutes > manyMinutes || minutes > 0 && c.time < 0 && slices.Contains(functionNames, table.Header[c.function])):
		return azure2019
	case c.time >= 0 && c.count >= 0:
		if _, sampled := sampledNames[table.Header[c.count]]; sampled || h.Values != "" && h.Values != string(metric.Calls) {
			return metrics
		}
		return eventLog
	case c.time >= 0:
		return eventLog
	}
	return ""
}

// hasTime tells a header from a title such as "Date, 15 November".
func (h Hints) hasTime(table *sheet.Reader) bool {
	c := h.columnsOf(table)
	return c.time >= 0 && len(table.Header) > 1 && slices.ContainsFunc(table.Sample(c.time), func(cell []byte) bool {
		return len(cell) < 48 && bytes.ContainsAny(cell, "0123456789")
	}) && !slices.ContainsFunc(table.Sample(c.time), func(cell []byte) bool {
		return table.Header[c.time] != sheet.Normalise(string(cell)) && slices.Contains(usualNames["time"], sheet.Normalise(string(cell)))
	})
}

// isWide knows a table with a time in each row, and a column for each function.
func (h Hints) isWide(table *sheet.Reader) bool {
	c := h.columnsOf(table)
	if !h.hasTime(table) || h.Columns["function"] != "" {
		return false
	}
	for column, title := range table.Titles {
		// A bad cell among numbers is for the reader to point at.
		if numbers, texts := census(table, column); texts > numbers && column != c.time && column != c.date && title != "" {
			return false
		}
	}
	return true
}

// spreadJSON begins an array of objects, or an object on several lines.
var spreadJSON = regexp.MustCompile(`^\s*(\[\s*\{\s*"|\{\s*[\r\n]\s*")`)

// readPart tells a file's layout, and reads it.
func (g guide) readPart(name string, stream io.Reader) (*part, error) {
	text, err := sheet.Decode(name, stream)
	if err != nil {
		return nil, err
	}
	p := &part{name: name, guide: g, slot: cmp.Or(g.slot, time.Minute), index: map[string]*entry{}, routes: map[route]*routeCalls{}, applied: map[string]bool{}}
	if err := p.read(text); err != nil {
		return nil, err
	}
	return p, p.checkApplied()
}

// checkApplied refuses a flag that changed nothing, which the user would otherwise trust.
func (p *part) checkApplied() error {
	g := p.guide
	for _, flag := range []struct{ name, value, needs string }{
		{patternFlag, g.FunctionPattern, "the paths of requests, and no --columns function"},
		{formatFlag, g.LogFormat, "an access log"},
		{valuesFlag, g.Values, "a metric's samples, or a column of counts"},
	} {
		if flag.value != "" && !p.applied[flag.name] {
			return fmt.Errorf("%s does not apply to %s, which is %s: it needs %s", flag.name, p.name, p.layout, flag.needs)
		}
	}
	for _, role := range slices.Sorted(maps.Keys(g.Columns)) {
		if !p.applied[role] {
			return fmt.Errorf("--columns %s=%s does not apply to %s, which is %s: nothing of that name can be read there as the %[1]s", role, g.Columns[role], p.name, p.layout)
		}
	}
	return nil
}

func (p *part) read(text *sheet.Text) error {
	g, name := p.guide, p.name
	if metric.IsAnswer(text.Head()) {
		return p.readPrometheus(text)
	}
	if spreadJSON.Match(text.Head()) {
		text.SplitJSON()
	}
	table, err := text.Table(func(table *sheet.Reader) bool { return g.layoutOf(table) != "" })
	wide := errors.Is(err, sheet.ErrNoHeader)
	if wide {
		table, err = text.Table(g.isWide)
	}
	if errors.Is(err, sheet.ErrNoHeader) {
		if table, err := text.Table(g.hasTime); err == nil {
			return fmt.Errorf("%s: %w: none of the columns %s is known to name the function: pass --columns function=NAME. "+
				"If each column is a function, leave out those that hold text", name, errNoTrace, quoteSome(table.Titles))
		}
		return p.readRequests(text)
	} else if err != nil {
		return err
	}
	for _, role := range slices.Sorted(maps.Keys(g.Columns)) {
		if sheet.Find(table.Header, g.names(role)...) < 0 {
			return fmt.Errorf("%s: --columns names %q, but the columns are %s", name, g.Columns[role], quoteSome(table.Titles))
		}
	}
	p.layout, p.columns = g.layoutOf(table), g.columnsOf(table)
	c := p.columns
	if err := table.Unique(c.time, c.function, c.path, c.count, c.app, c.owner, c.trigger); err != nil && !wide {
		return err
	}
	p.applied = map[string]bool{
		"time": c.time >= 0, "function": c.function >= 0, "path": c.path >= 0, "count": c.count >= 0 && !wide,
		"app": c.app >= 0 && !wide, "owner": c.owner >= 0 && !wide, "trigger": c.trigger >= 0 && !wide, valuesFlag: p.layout == eventLog && c.count >= 0,
	}
	switch {
	case wide:
		return p.readWide(table)
	case p.layout == azure2019:
		return p.readMinutes(table)
	case p.layout == metrics:
		return p.readLong(table)
	}
	return p.readEvents(table)
}

// quoteSome lists the first few of many names.
func quoteSome(names []string) string {
	const most = 8
	var quoted []string
	for _, name := range names[:min(len(names), most)] {
		quoted = append(quoted, fmt.Sprintf("%.60q", name))
	}
	if len(names) > most {
		quoted = append(quoted, "...")
	}
	return strings.Join(quoted, ", ")
}
