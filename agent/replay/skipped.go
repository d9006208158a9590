package replay

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/internal/words"
)

// skipped counts the lines of a log that are no call.
type skipped struct {
	junk, unmatched, unserved examples
	// paths holds unmatched ones, from which to suggest a pattern.
	paths []string
}

// examples is a number of lines, and the file, number and text of the first.
type examples struct {
	lines int
	first string
}

func (e *examples) add(file string, line int, text []byte) {
	if e.lines++; e.first == "" {
		e.first = fmt.Sprintf("%s: line %d: %.240q", file, line, text)
	}
}

func (e *examples) absorb(other examples) {
	e.lines, e.first = e.lines+other.lines, cmp.Or(e.first, other.first)
}

func (s *skipped) absorb(other skipped) {
	s.junk.absorb(other.junk)
	s.unmatched.absorb(other.unmatched)
	s.paths = append(s.paths, other.paths...)
}

func (s *skipped) keepPath(path string) {
	const enoughPaths = 2000
	if len(s.paths) < enoughPaths && path != "" {
		s.paths = append(s.paths, strings.Clone(path[:min(len(path), maxNameBytes)]))
	}
}

// functionAt returns the function that a path names, and counts a line that names none.
func (p *part) functionAt(path string, line int, text []byte) string {
	if path == "" {
		p.skipped.junk.add(p.name, line, text)
		return ""
	}
	p.applied[patternFlag] = true
	if name := p.guide.pattern.Function(path); name != "" && len(name) <= maxNameBytes {
		return name
	}
	p.skipped.unmatched.add(p.name, line, text)
	p.skipped.keepPath(path)
	return ""
}

// suggestion is a line that proposes a pattern, if one finds at least so many names in the paths.
func (s skipped) suggestion(fewest int) string {
	pattern, names := accesslog.Suggest(s.paths)
	if len(names) < fewest {
		return ""
	}
	return fmt.Sprintf("\n  If each of %s is a container of its own, pass --function-pattern '%s'", quoteSome(names), pattern)
}

func (s skipped) errNoCall(pattern string) error {
	if s.unmatched.lines == 0 {
		return fmt.Errorf("no request reached a service: the proxy itself answered or refused %s, such as\n  %s", words.Count(s.unserved.lines, "request"), s.unserved.first)
	}
	wanted := "begins with /function/ or /async-function/"
	if pattern != "" {
		wanted = fmt.Sprintf("matches %q", pattern)
	}
	return fmt.Errorf("no path %s, in %s such as\n  %s%s", wanted, words.Count(s.unmatched.lines, "request"), s.unmatched.first, s.suggestion(1))
}

// noteRequests accounts for every line of the logs.
func noteRequests(s skipped, calls int64, entries []*entry, note func(string)) {
	lines := s.junk.lines + s.unmatched.lines + s.unserved.lines
	if lines == 0 {
		return
	}
	text := fmt.Sprintf("read %s of %s; %s skipped", words.Count(calls, "call"), words.Count(len(entries), "function"), words.Count(lines, "line"))
	for _, kind := range []struct {
		examples
		why string
	}{{s.unmatched, "whose path names no function"}, {s.unserved, "for no service that the proxy has"}, {s.junk, "with no request and time"}} {
		if kind.lines > 0 {
			text += fmt.Sprintf("\n  %s %s, such as %s", words.Number(kind.lines), kind.why, kind.first)
		}
	}
	if int64(s.unmatched.lines) > 9*calls {
		text += s.suggestion(2)
	}
	note(text)
}

func noteNameless(s skipped, functions int, note func(string)) {
	what := "the log"
	if functions > 1 {
		what = "a part of the log"
	}
	note(fmt.Sprintf("%s names no host or upstream that the proxy serves, so it is taken for one function, %q. If it has one in a field of your own, pass --log-format%s",
		what, soleService, s.suggestion(2)))
}

// noteNeverFound tells of names that a scanner or a typing slip may have made up.
func noteNeverFound(entries []*entry, note func(string)) {
	var names []string
	for _, e := range entries {
		if !e.found {
			names = append(names, e.Name)
		}
	}
	if len(names) > 0 {
		note(fmt.Sprintf("every request for %s was answered 404 (%s): if there is no such function, take its lines out, or it adds to the savings",
			words.Count(len(names), "name"), quoteSome(names)))
	}
}
