package accesslog

import (
	"bytes"
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"slices"
	"strings"

	"github.com/spes/spes/agent/replay/internal/sheet"
)

// Format is one layout of a text line.
type Format struct {
	opening   []byte
	variables []variable
}

// variable is a name, and the text that follows it.
type variable struct {
	name string
	then []byte
	// A phrase may have spaces in it.
	quoted, phrase bool
	fits           func([]byte) bool
}

var (
	phrases      = []string{"remoteuser", "httpuseragent", "details", "sizes"}
	variableName = regexp.MustCompile(`\$(?:\{(\w+)\}|(\w+))`)
	directive    = regexp.MustCompile(`(?s)^\s*log_format\s+\S+\s+(?:escape=\w+\s+)?(.*?)\s*;?\s*$`)
	// A directive's strings are joined, and may have comments between them.
	directivePart = regexp.MustCompile(`(?s)'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|#[^\n]*|(\S+)`)
	unescaped     = strings.NewReplacer(`\t`, "\t", `\"`, `"`, `\'`, `'`, `\\`, `\`)
)

func compile(text string) (f Format, err error) {
	literals := variableName.Split(text, -1)
	f.opening = []byte(literals[0])
	for at, m := range variableName.FindAllStringSubmatch(text, -1) {
		name := sheet.Normalise(m[1] + m[2])
		quoted := strings.HasSuffix(literals[at], `"`) || at > 0 && f.variables[at-1].quoted && !strings.Contains(literals[at], `"`)
		phrase := quoted || !strings.HasPrefix(literals[at+1], " ") || slices.Contains(phrases, name)
		f.variables = append(f.variables, variable{name, []byte(literals[at+1]), quoted, phrase, shapes[name]})
		if literals[at+1] == "" && at+2 < len(literals) && name != "isargs" {
			err = fmt.Errorf("nothing parts %s from the variable after it", m[0])
		}
	}
	return f, err
}

func mustCompile(texts ...string) (all []Format) {
	for _, text := range texts {
		f, err := compile(text)
		if err != nil {
			panic(err)
		}
		all = append(all, f)
	}
	return all
}

// NewFormat takes nginx's log_format: the whole directive, or only its string.
func NewFormat(text string, with Keys) (*Format, error) {
	if m := directive.FindStringSubmatch(text); m != nil {
		text = ""
		for _, part := range directivePart.FindAllStringSubmatch(m[1], -1) {
			text += part[1] + part[2] + part[3]
		}
	}
	f, err := compile(strings.ReplaceAll(unescaped.Replace(strings.TrimSpace(text)), "$is_args$args", ""))
	has := func(names ...[]string) bool {
		return slices.ContainsFunc(f.variables, func(v variable) bool { return slices.Contains(slices.Concat(names...), v.name) })
	}
	switch {
	case len(f.variables) == 0:
		return nil, errors.New("it has no variable: put it in single quotes, so that the shell leaves each $ alone")
	case !has(with.Time):
		return nil, errors.New("it has no $time_local, $time_iso8601 or $msec")
	case !has(with.Path, with.Function, keys[host], keys[service], keys[upstream]):
		return nil, errors.New("it has no $request, $request_uri, $host or $upstream_addr")
	}
	return &f, err
}

// match puts the values of the variables in values, if the text begins as the format says.
func (f *Format) match(text []byte, values [][]byte) (_ [][]byte, ok bool) {
	text, ok = bytes.CutPrefix(text, f.opening)
	for at := 0; ok && at < len(f.variables); at++ {
		v := &f.variables[at]
		var value []byte
		if value, text, ok = v.cut(text); ok {
			values, ok = append(values, value), v.fits == nil || v.fits(value)
		}
	}
	return values, ok
}

// cut also takes a value in quotes where the format has none.
func (v *variable) cut(text []byte) (value, rest []byte, ok bool) {
	if inside, found := bytes.CutPrefix(text, []byte(`"`)); found && !v.phrase {
		if value, rest, ok = cutAtQuote(inside); ok {
			rest, ok = bytes.CutPrefix(rest, v.then)
		}
		return value, rest, ok
	}
	end := v.end(text)
	if end < 0 {
		return nil, nil, false
	}
	return text[:end], text[end+len(v.then):], true
}

// end returns where the value ends, or -1. Only an escaped quote can be part of one.
func (v *variable) end(text []byte) int {
	for at := 0; at < len(text); at++ {
		switch c := text[at]; {
		case len(v.then) > 0 && c == v.then[0] && bytes.HasPrefix(text[at:], v.then) && !v.goesOn(text[:at], text[at:]):
			return at
		case c == '\\' && v.quoted:
			at++
		case c == '"' && len(v.then) == 0:
			return at
		case c == '"', c == ' ' && !v.phrase && !v.goesOn(text[:at], text[at:]):
			return -1
		}
	}
	if len(v.then) == 0 {
		return len(text)
	}
	return -1
}

// goesOn knows the values that have spaces in them even outside quotes. nginx lists upstreams as "a, b : c".
func (v *variable) goesOn(value, rest []byte) bool {
	switch {
	case rest[0] != ' ':
		return false
	case v.name == "timelocal":
		return !bytes.Contains(value, []byte(" "))
	case v.name == "request":
		return !v.quoted && bytes.Count(value, []byte(" ")) < 2
	}
	return bytes.HasSuffix(value, []byte(",")) || bytes.HasSuffix(value, []byte(" :")) || bytes.HasPrefix(rest, []byte(" : "))
}

// shapes keep a row from fitting a line of another format, or the prefix of a wrapper.
var shapes = map[string]func([]byte) bool{
	"time":          isCommonTime,
	"timelocal":     isCommonTime,
	"timeiso8601":   func(text []byte) bool { return len(text) >= len("2006-01-02T15:04:05") && text[4] == '-' },
	"status":        func(text []byte) bool { return len(text) <= 3 && onlyOf(text, "-0123456789") },
	"serverport":    func(text []byte) bool { return onlyOf(text, "0123456789") },
	"number":        func(text []byte) bool { return onlyOf(text, "-.0123456789") },
	"clientandport": func(text []byte) bool { return bytes.Contains(text, []byte(":")) },
	"host":          func(text []byte) bool { return !bytes.Contains(text, []byte(" ")) },
	"domain": func(text []byte) bool {
		dot := bytes.LastIndexByte(text, '.')
		return dot > 0 && dot+1 < len(text) && text[dot+1] >= 'a' && !bytes.ContainsAny(text, " :[/") || string(text) == "localhost"
	},
	"remoteaddr": func(text []byte) bool {
		_, err := netip.ParseAddr(string(bytes.Trim(text, "[]")))
		return err == nil || !bytes.ContainsAny(text, " |") && bytes.ContainsAny(text, ".:") || string(text) == "localhost"
	},
}

func isCommonTime(text []byte) bool {
	return len(text) >= len("02/Jan/2006:15:04:05") && text[2] == '/'
}

func onlyOf(text []byte, letters string) bool {
	return len(text) > 0 && len(bytes.Trim(text, letters)) == 0
}

// text tries the formats at each word, up to the line's own time: what comes before may be a wrapper's.
func (p *Parser) text(line []byte, formats []Format) (Request, bool) {
	const mostWords = 24
	for rest, word := line, 0; word < mostWords; word++ {
		for at := range formats {
			var ok bool
			if p.values, ok = formats[at].match(rest, p.values[:0]); ok {
				// A line that fits is a request, even if it has no path and no status.
				f := facts{logged: [factCount]bool{status: true}}
				for i, value := range p.values {
					if uses := p.uses[formats[at].variables[i].name]; uses != nil {
						p.tell(&f, uses, string(value))
					}
				}
				return f.request()
			}
		}
		space := bytes.IndexAny(rest, " \t")
		if space < 0 || rest[0] == '[' && bracketedTime.Match(rest[1:min(len(rest), 24)]) {
			break
		}
		rest = bytes.TrimLeft(rest[space:], " \t")
		if len(rest) == 0 {
			break
		}
	}
	return Request{}, false
}
