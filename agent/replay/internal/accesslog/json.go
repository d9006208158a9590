package accesslog

import (
	"net/http"
	"strings"

	"github.com/tidwall/gjson"

	"github.com/spes/spes/agent/replay/internal/sheet"
)

// collect takes an object's members, and those of the objects in it.
func (p *Parser) collect(f *facts, parent string, object gjson.Result, depth int) {
	for name, value := range object.ForEach {
		switch key := parent + sheet.Normalise(name.Str); {
		case value.IsObject() && depth > 0:
			p.collect(f, key, value, depth-1)
		case value.Type == gjson.Number:
			p.tell(f, p.uses[key], value.Raw)
		default:
			p.tell(f, p.uses[key], value.Str)
		}
	}
}

func (p *Parser) object(prefix, object []byte) (r Request, ok bool) {
	const depth = 2
	text := string(object)
	if !gjson.Valid(text) {
		// Without escape=json, nginx writes \x22 for a quote. A line cut from an array ends in a comma.
		if text = strings.ReplaceAll(strings.TrimSuffix(text, ","), `\x`, `\u00`); !gjson.Valid(text) {
			return r, false
		}
	}
	var f facts
	p.collect(&f, "", gjson.Parse(text), depth)
	// Caddy's error and debug logs repeat the requests of its access log.
	if logger := f.text[logger] + string(prefix); strings.Contains(logger, "http.log.error") || strings.Contains(logger, "http.handlers.") {
		return r, false
	}
	if r, ok = f.request(); !ok || p.Format != nil {
		if r, ok = p.parse([]byte(f.text[message])); !ok {
			return r, false
		}
	}
	// Caddy gives a host that it does not serve an empty 200, which has passed through no other server.
	if r.Status == http.StatusOK && f.text[size] == "0" && gjson.Get(text, "request.host").Exists() && !gjson.Get(text, "resp_headers.Date").Exists() {
		r.Answered, r.Served = false, false
	}
	if r.At.IsZero() {
		r.At = f.at
	}
	if r.At.IsZero() {
		r.At = p.timeIn(prefix)
	}
	return r, true
}
