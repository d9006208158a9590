package accesslog

import (
	"cmp"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// Pattern finds a function's name in a path.
type Pattern struct{ *regexp.Regexp }

const openFaaS = `^/+(?:async-)?function/(\w[\w.-]*)(?:/|$)`

// NewPattern takes a regular expression whose first group is the name, or nothing for OpenFaaS's paths.
func NewPattern(expression string) (Pattern, error) {
	compiled, err := regexp.Compile(cmp.Or(expression, openFaaS))
	if err == nil && compiled.NumSubexp() == 0 {
		err = fmt.Errorf("%q has no group: put the function's name in parentheses, as in '^/api/([^/]+)'", expression)
	}
	return Pattern{compiled}, err
}

// Function returns nothing when the path names none.
func (p Pattern) Function(path string) string {
	m := p.FindStringSubmatch(path)
	if m == nil {
		return ""
	}
	name, err := url.PathUnescape(m[1])
	if err != nil || !utf8.ValidString(name) || strings.ContainsFunc(name, unicode.IsControl) {
		return ""
	}
	return name
}

var (
	plainSegment = regexp.MustCompile(`^[\w.~-]+$`)
	// Any site is asked for the first kind, and only a website for the second.
	routine = regexp.MustCompile(`(?i)^/(favicon\.ico|robots\.txt|healthz?|metrics|readyz?|ping|\.well-known/.*)$`)
	file    = regexp.MustCompile(`(?i)\.(ico|css|js|png|jpe?g|gif|svg|woff2?|txt|html?|xml|map|php\d?|aspx?|jsp|cgi)$`)
	// gatewaysOwn are the other paths of OpenFaaS's gateway.
	gatewaysOwn = regexp.MustCompile(`^/(system/|ui(/|$)|$)`)
)

// IsFile tells a name such as index.php, which a scanner has put where a function's would be.
func IsFile(name string) bool { return file.MatchString(name) }

// IsBesideFunctions tells the paths that a gateway is asked for, too.
func IsBesideFunctions(path string) bool {
	return routine.MatchString(path) || gatewaysOwn.MatchString(path)
}

// Suggest returns a pattern that fits nearly all of these paths, and the names that it finds. It takes the function
// to be the first segment in which most of them differ. It has none for a website's paths, which name pages.
func Suggest(paths []string) (pattern string, names []string) {
	const mostNames = 200
	paths = slices.DeleteFunc(slices.Clone(paths), routine.MatchString)
	var rests []string
	for _, path := range paths {
		if path != "/" && !IsFile(path) {
			rests = append(rests, path[1:])
		}
	}
	prefix := "/"
	for {
		below, commonest := map[string][]string{}, ""
		for _, rest := range rests {
			if segment, deeper, _ := strings.Cut(rest, "/"); deeper != "" && plainSegment.MatchString(segment) {
				if below[segment] = append(below[segment], deeper); len(below[segment]) > len(below[commonest]) {
					commonest = segment
				}
			}
		}
		if commonest == "" || 10*len(below[commonest]) < 9*len(rests) {
			break
		}
		prefix, rests = prefix+commonest+"/", below[commonest]
	}
	suggested, _ := NewPattern("^" + regexp.QuoteMeta(prefix) + "([^/]+)")
	for _, rest := range rests {
		if name := suggested.Function(prefix + rest); strings.Trim(name, "0123456789") != "" {
			names = append(names, name)
		}
	}
	fitted := len(names)
	slices.Sort(names)
	if names = slices.Compact(names); fitted == 0 || 10*fitted < 9*len(paths) || len(names) > mostNames {
		return "", nil
	}
	return suggested.String(), names
}
