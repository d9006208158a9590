// Package accesslog finds the request in a line of a web server's, a proxy's or a gateway's log, behind
// whatever journald, kubectl or Docker put before it.
package accesslog

import (
	"bytes"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spes/spes/agent/replay/internal/sheet"
)

// Request is what a line tells.
type Request struct {
	At time.Time
	// Path has no query. It may be empty where the line names a Function or a Service.
	Path, Function string
	// Routed is set where the format has a place for a service, upstream or host, and Service is the best of those.
	// Served says that the proxy does serve it, and Answered that something was there at this path.
	Service                  string
	Routed, Served, Answered bool
	Status                   int
	Calls                    uint32
}

// Parser reads the lines of one log, which need not all have one format.
type Parser struct {
	// Keys says where lines keep what, and Told which of those some line has had.
	Keys Keys
	Told struct{ Time, Path, Function, Count bool }
	// Format, when set, takes the place of all that are known.
	Format *Format
	// Now places the stamps that have no year. AssumedYear is set once there was one.
	Now         time.Time
	AssumedYear bool

	// A line's own time and its prefix's are spelled differently, so each has a clock.
	own, prefix sheet.Clock
	uses        map[string][]use
	values      [][]byte
}

const forwarded = "Forwarded ["

// Parse reports false for a line that tells of no request, or not when it came.
func (p *Parser) Parse(line []byte) (Request, bool) {
	if p.uses == nil {
		p.uses = p.Keys.uses()
	}
	r, ok := p.parse(line)
	return r, ok && !r.At.IsZero()
}

// colour is a terminal's code, as it is written or as syslog escapes it.
var colour = regexp.MustCompile(`(?:\x1b|#033)\[[\d;]*m`)

func (p *Parser) parse(line []byte) (r Request, ok bool) {
	if bytes.IndexByte(line, 0x1b) >= 0 || bytes.Contains(line, []byte("#033")) {
		line = colour.ReplaceAll(line, nil)
	}
	if p.Format != nil {
		if r, ok = p.text(bytes.TrimSpace(line), []Format{*p.Format}); ok {
			return r, true
		}
	}
	// Whichever format begins first is the line's: the rest may be a user agent or a body.
	quote := bytes.IndexByte(line, '"')
	if quote < 0 {
		quote = len(line)
	}
	before, after, fromGateway := bytes.Cut(line[:quote], []byte(forwarded))
	switch brace := bytes.LastIndexByte(line[:quote], '{'); {
	case fromGateway && p.Format == nil:
		return p.gateway(before, after)
	case brace >= 0 && len(bytes.TrimSpace(line[brace+1:quote])) == 0:
		return p.object(line[:brace], line[brace:])
	case p.Format != nil:
		return r, false
	}
	if r, ok = p.text(line, formats); ok {
		return r, true
	}
	return p.common(line)
}

// gatewayLine is what follows "Forwarded [" in the log of OpenFaaS's gateway.
var gatewayLine = regexp.MustCompile(`^\w+\] to (\S+) \S+ \[(\d{3})\]`)

func (p *Parser) gateway(prefix, rest []byte) (Request, bool) {
	m := gatewayLine.FindSubmatch(rest)
	if m == nil {
		return Request{}, false
	}
	status, _ := strconv.Atoi(string(m[2]))
	return Request{At: p.timeIn(prefix), Path: PathOf(string(m[1])), Status: status, Answered: answered(status, true), Calls: 1}, true
}

var bracketedTime = regexp.MustCompile(`^(\d\d?/\w{3}/\d{4}:|\d{4}-\d\d-\d\d[T ])\d\d:`)

// common reads the common log format and all that extend it: [TIME] ... "METHOD TARGET HTTP/1.1" STATUS.
func (p *Parser) common(line []byte) (r Request, ok bool) {
	for r.At.IsZero() {
		if _, line, ok = bytes.Cut(line, []byte("[")); !ok {
			return r, false
		}
		if stamp, _, closed := bytes.Cut(line[:min(len(line), 48)], []byte("]")); closed && bracketedTime.Match(stamp) {
			at, err := p.own.Parse(stamp, ',')
			if err != nil {
				return r, false
			}
			r.At = at
		}
	}
	for r.Path == "" {
		var quoted []byte
		_, line, _ = bytes.Cut(line, []byte(`"`))
		if quoted, line, ok = cutAtQuote(line); !ok {
			return r, false
		}
		r.Path = pathOfRequestLine(string(quoted))
	}
	status, _, _ := bytes.Cut(bytes.TrimSpace(line), []byte(" "))
	var err error
	if r.Status, err = strconv.Atoi(string(status)); err != nil {
		r.Status = noStatus
	}
	r.Calls, r.Answered = 1, answered(r.Status, false)
	return r, true
}

func cutAtQuote(text []byte) (before, after []byte, found bool) {
	for at := 0; at < len(text); at++ {
		switch text[at] {
		case '\\':
			at++
		case '"':
			return text[:at], text[at+1:], true
		}
	}
	return nil, nil, false
}

// pathOfRequestLine returns nothing unless the text is like "GET /a?b HTTP/1.1".
func pathOfRequestLine(text string) string {
	method, rest, _ := strings.Cut(text, " ")
	target, protocol, _ := strings.Cut(rest, " ")
	if method == "" || target == "" || strings.Trim(method, "ABCDEFGHIJKLMNOPQRSTUVWXYZ-") != "" || protocol != "" && !strings.HasPrefix(protocol, "HTTP/") {
		return ""
	}
	return PathOf(target)
}

// PathOf returns the path of a request line, a URL or a request's target, or else nothing.
func PathOf(target string) string {
	if rest, found := strings.CutPrefix(target, "http"); found && strings.HasPrefix(strings.TrimPrefix(rest, "s"), "://") {
		_, rest, _ = strings.Cut(rest, "://")
		if target = "/"; strings.ContainsAny(rest, "/?") {
			target += strings.TrimPrefix(rest[strings.IndexAny(rest, "/?"):], "/")
		}
	}
	if !strings.HasPrefix(target, "/") {
		return pathOfRequestLine(target)
	}
	if end := strings.IndexAny(target, "?#"); end >= 0 {
		return target[:end]
	}
	return target
}

var (
	datedStamp    = regexp.MustCompile(`\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d:\d\d(?:[.,]\d+)?(Z| ?[-+]\d\d:?\d\d| UTC)?`)
	unixStamp     = regexp.MustCompile(`^\d{10}\.\d+|^\d\.\d+e\+09`)
	yearlessStamp = regexp.MustCompile(`^[A-Z][a-z]{2} [ \d]\d \d\d:\d\d:\d\d`)
)

// timeIn returns the best of the times in a prefix, or zero: one with a zone, or else the innermost.
func (p *Parser) timeIn(prefix []byte) time.Time {
	stamp := unixStamp.Find(prefix)
	if stamp == nil {
		for _, m := range datedStamp.FindAllSubmatch(prefix, 4) {
			if stamp = m[0]; m[1] != nil {
				break
			}
		}
	}
	if stamp != nil {
		return read(&p.prefix, stamp)
	}
	at, err := time.Parse(time.Stamp, string(yearlessStamp.Find(prefix)))
	if err != nil {
		return time.Time{}
	}
	p.AssumedYear = true
	// The day's grace is for a zone that is ahead of UTC.
	if this := at.AddDate(p.Now.Year(), 0, 0); this.Before(p.Now.AddDate(0, 0, 1)) {
		return this
	}
	return at.AddDate(p.Now.Year()-1, 0, 0)
}

func read(clock *sheet.Clock, stamp []byte) time.Time {
	at, err := clock.Parse(stamp, ',')
	if err != nil {
		return time.Time{}
	}
	return at
}
