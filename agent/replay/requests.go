package replay

import (
	"bytes"
	"cmp"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/agent/replay/internal/sheet"
)

// readRequests reads a log with a line for each request.
func (p *part) readRequests(text *sheet.Text) error {
	p.layout = accessLog
	g := p.guide
	parser := accesslog.Parser{Now: time.Now(), Keys: g.logKeys(), Format: g.format}
	for line, more := text.NextLine(); more; line, more = text.NextLine() {
		if line = bytes.Trim(line, "\x00 \t"); len(line) == 0 {
			continue
		}
		r, ok := parser.Parse(line)
		if !ok {
			p.skipped.junk.add(p.name, text.LinesRead, line)
		} else if err := p.takeRequest(r, sighting{r.At, p.name, text.LinesRead}, line); err != nil {
			return fmt.Errorf("%s: line %d: %w", p.name, text.LinesRead, err)
		}
	}
	if parser.AssumedYear {
		p.notef("%s tells no year and no time zone, so its times are taken as UTC in the last twelve months; journalctl -o short-iso tells both", p.name)
	}
	p.packEvents()
	p.applied = map[string]bool{
		patternFlag: p.applied[patternFlag], formatFlag: true,
		"time": parser.Told.Time, "path": parser.Told.Path, "function": parser.Told.Function, "count": parser.Told.Count,
	}
	switch err := text.Err(); {
	case err != nil || len(p.entries)+len(p.routes)+p.skipped.unmatched.lines > 0:
		return err
	case p.skipped.junk.lines == 0:
		return fmt.Errorf("%s: %w: %w", p.name, errNoTrace, errEmpty)
	}
	return fmt.Errorf("%s: %w, and no request. It begins:\n  %s\n%s", p.name, errNoTrace, strings.TrimPrefix(p.skipped.junk.first, p.name+": "), g.help())
}

func (h Hints) logKeys() accesslog.Keys {
	return accesslog.Keys{
		// Traefik's "time" is when the request ended.
		Time: h.names("time", slices.Concat([]string{"startutc", "startlocal"}, usualNames["time"], []string{"requesttime", "acceptdate", "requestdate"})...),
		Path: h.names("path"), Function: h.names("function", "function", "functionname"), Count: h.names("count"),
	}
}

// help says what can be done about a file that has no request.
func (g guide) help() string {
	if g.format != nil {
		return "No line fits --log-format."
	}
	return `For a table or JSON lines, say which columns or keys to read: --columns time=NAME,function=NAME and, if a row is not one call, count=NAME.
For other lines, describe them as nginx's log_format does: --log-format '$time_iso8601 $host "$request" $status'.
Read without help are the logs of the usual proxies and of OpenFaaS's gateway, Prometheus's range results, Grafana's CSV, and a table that begins timestamp,function`
}

// takeRequest names a request's function at once, unless that depends on the rest of the logs.
func (p *part) takeRequest(r accesslog.Request, when sighting, line []byte) error {
	g := p.guide
	switch chosen := g.Columns["function"]; {
	case accesslog.IsHost(sheet.Normalise(chosen)):
		return p.takeRoute(route{service: accesslog.HostName(r.Function), routed: true}, r, when, line)
	// Loggers use the key "function" for their caller, so a path comes first.
	case chosen != "" || r.Function != "" && r.Path == "":
		if r.Function == "" {
			p.skipped.junk.add(p.name, when.line, line)
			return nil
		}
	case g.FunctionPattern != "":
		if r.Function = p.functionAt(r.Path, when.line, line); r.Function == "" {
			return nil
		}
	default:
		key := route{r.Service, g.pattern.Function(r.Path), r.Routed}
		if len(key.function) > maxNameBytes || accesslog.IsFile(key.function) {
			key.function = ""
		}
		return p.takeRoute(key, r, when, line)
	}
	e, err := p.named(who{[]byte(r.Function)}, r.At)
	if err != nil {
		return err
	}
	e.found = e.found || r.Status != http.StatusNotFound
	return cmp.Or(p.record(e, when, r.Calls), p.namedExtent.absorb(extent{when, when}))
}
