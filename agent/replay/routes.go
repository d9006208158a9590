package replay

import (
	"cmp"
	"fmt"
	"maps"
	"net/http"
	"slices"
	"strings"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/state/history"
)

// soleService names the function of a log that names none.
const soleService = "service"

// route is all that a line says of where its request went: the proxy's service or host, and the name in an OpenFaaS path.
// Which of those is a function shows only in the whole of the logs.
type route struct {
	service, function string
	routed            bool
}

// routeCalls is the requests of one route.
type routeCalls struct {
	entry
	examples
	extent extent
	served bool
	// answered leaves out the paths that a gateway has beside its functions.
	answered int
}

func (p *part) takeRoute(key route, r accesslog.Request, when sighting, line []byte) error {
	if checkName([]byte(key.service)) != nil {
		key.service = ""
	}
	t := p.routes[key]
	if t == nil {
		if len(p.routes) == maxFunctions {
			return fmt.Errorf("more than the limit of %d hosts and functions", maxFunctions)
		}
		t = &routeCalls{entry: entry{Function: history.Function{Since: never}}}
		p.routes[route{strings.Clone(key.service), strings.Clone(key.function), key.routed}] = t
	}
	t.add(p.name, when.line, line)
	t.served, t.found = t.served || r.Served, t.found || r.Status != http.StatusNotFound
	if r.Answered && !accesslog.IsBesideFunctions(r.Path) {
		t.answered++
	}
	if r.Answered && key == (route{}) {
		p.skipped.keepPath(r.Path)
	}
	return cmp.Or(t.extent.absorb(extent{when, when}), p.record(&t.entry, when, r.Calls))
}

// site is the sum of the routes that have one service.
type site struct {
	served bool
	// These count the answered requests for OpenFaaS's paths and for others.
	forFunctions, forItself int
	hasFunctions            bool
}

// isGateway needs an answer, or else nothing but such paths: a scanner asks any site for /function/x.
func (s site) isGateway() bool { return s.forFunctions > 0 || s.hasFunctions && s.forItself == 0 }

// isService also holds for a website that has a few functions beside it.
func (s site) isService() bool { return !s.isGateway() || s.forItself > 20*s.forFunctions }

// namer decides which function each route is.
type namer struct {
	sites map[route]site
	// named counts the requests of the services that are served and have a name, and not an address.
	named int
}

func newNamer(parts []*part, named int) namer {
	n := namer{sites: map[route]site{}, named: named}
	for _, p := range parts {
		for key, t := range p.routes {
			whole := route{service: key.service, routed: key.routed}
			s := n.sites[whole]
			if s.served = s.served || t.served; key.function == "" {
				s.forItself += t.answered
			} else {
				s.forFunctions, s.hasFunctions = s.forFunctions+t.answered, true
			}
			n.sites[whole] = s
		}
	}
	for key, s := range n.sites {
		if s.served && key.service != "" && key.service != accesslog.AnyAddress {
			n.named += max(1, s.forFunctions+s.forItself)
		}
	}
	return n
}

// name returns nothing for requests to skip, and then where to count them.
func (n namer) name(key route, skips *skipped) (string, *examples) {
	s := n.sites[route{service: key.service, routed: key.routed}]
	isNamed := s.served && key.service != "" && key.service != accesslog.AnyAddress
	switch {
	// Beside named services, the others are what a default server answers to scanners.
	case key.routed && !isNamed && (n.named > 0 || s.forFunctions+s.forItself == 0 && !s.served):
		return "", &skips.unserved
	case key.function != "" && s.isGateway():
		return key.function, nil
	case !s.isService():
		return "", &skips.unmatched
	case isNamed:
		return key.service, nil
	case n.named > 0 && s.forItself <= n.named:
		return "", &skips.unserved
	}
	return soleService, nil
}

// nameRoutes turns each part's routes into functions, or into skipped lines. It tells whether one is the soleService.
func nameRoutes(parts []*part, functions *roster, skips *skipped) (nameless bool) {
	n := newNamer(parts, len(functions.entries))
	for _, p := range parts {
		if len(p.routes) == 0 {
			continue
		}
		p.extent = p.namedExtent
		byLine := func(a, b route) int {
			return cmp.Compare(p.routes[a].extent.earliest.line, p.routes[b].extent.earliest.line)
		}
		for _, key := range slices.SortedFunc(maps.Keys(p.routes), byLine) {
			t := p.routes[key]
			name, skipTo := n.name(key, skips)
			if skipTo != nil {
				skipTo.absorb(t.examples)
				p.calls -= int64(t.lines)
				continue
			}
			t.Name, nameless = plainName([]byte(name)), nameless || name == soleService && key.service != soleService
			p.entries = append(p.entries, &t.entry)
			// The whole file's extent has passed the limit already.
			_ = p.extent.absorb(t.extent)
		}
		p.routes = nil
		functions.take(p)
	}
	return nameless
}
