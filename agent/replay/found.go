package replay

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/spes/spes/internal/words"
)

// A terminal and a report list so many functions.
const mostPrinted, mostReported = 20, 200

// Found is a function of the trace, with its calls in all of that.
type Found struct {
	Name   string `json:"name"`
	Calls  int64  `json:"calls"`
	Pinned bool   `json:"pinned,omitempty"`
}

func (t *Trace) found() []Found {
	all := make([]Found, len(t.Functions))
	for id, f := range t.Functions {
		all[id] = Found{Name: f.Name, Pinned: t.pinned[id]}
		for c := t.calls[id].cursor(); c.slot != never; c.advance() {
			all[id].Calls += int64(c.count)
		}
	}
	slices.SortStableFunc(all, func(a, b Found) int { return cmp.Compare(b.Calls, a.Calls) })
	return all
}

// found lists the busiest functions, so that a misreading shows at once.
func (v Verdict) found(most int) grid {
	const longestName = 72
	g := grid{Labels: 1, Head: []string{"Function", "Calls"}}
	var others int64
	for at, f := range v.Functions {
		if at >= most {
			others += f.Calls
			continue
		}
		name := []rune(strings.Trim(strconv.Quote(f.Name), `"`))
		if len(name) > longestName {
			name = append(name[:longestName], '…')
		}
		if f.Pinned {
			name = append(name, []rune(" (never sleeps)")...)
		}
		g.Rows = append(g.Rows, []string{string(name), words.Number(f.Calls)})
	}
	if more := len(v.Functions) - most; more > 0 {
		g.Rows = append(g.Rows, []string{"and " + words.Number(more) + " more, which --json lists", words.Number(others)})
	}
	return g
}
