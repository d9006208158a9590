package replay

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spes/spes/agent/replay/internal/accesslog"
	"github.com/spes/spes/agent/replay/internal/metric"
	"github.com/spes/spes/agent/replay/internal/sheet"
)

var (
	// serviceLabels come after functionNames. Prometheus puts "exported" before a label that its own would hide.
	serviceLabels = slices.Concat(
		[]string{"exportedservice", "destinationservicename", "destinationservice", "destinationworkload", "backend", "proxy", "upstream", "envoyclustername", "service", "servicename", "router", "ingress", "host", "vhost"},
		otherFunctionNames)
	// sliceLabels divide a function's calls, or tell where they were counted.
	sliceLabels = []string{"code", "status", "statuscode", "responsecode", "method", "protocol", "instance", "job", "pod", "node", "server"}
)

// labelCensus holds the labels of all series, by their names as sheet.Normalise spells them.
type labelCensus map[string]labelValues

type labelValues struct {
	name   string
	values map[string]bool
}

// naming returns what turns a value into a function's name, or into nothing. Beside named hosts, an address is
// what a scanner asked for. Where all are addresses, they are what tells the services apart.
func (l labelValues) naming() func(string) string {
	hostName := func(value string) string {
		if name := accesslog.HostName(value); name != accesslog.AnyAddress {
			return name
		}
		return ""
	}
	isNamed := func(value string) bool { return hostName(value) != "" }
	if accesslog.IsHost(sheet.Normalise(l.name)) && slices.ContainsFunc(slices.Collect(maps.Keys(l.values)), isNamed) {
		return hostName
	}
	return accesslog.ServiceName
}

func countLabels(all []*metric.Series) labelCensus {
	census := labelCensus{}
	for _, series := range all {
		for name, value := range series.Labels {
			if key := sheet.Normalise(name); name != "__name__" && name != repeatLabel(series) {
				if census[key].name == "" {
					census[key] = labelValues{name, map[string]bool{}}
				}
				census[key].values[value] = true
			}
		}
	}
	return census
}

// first returns the first of the labels that has at least so many values.
func (c labelCensus) first(values int, keys ...string) string {
	for _, key := range keys {
		if len(c[key].values) >= values {
			return key
		}
	}
	return ""
}

// choose returns the label that holds the function's name, or else the one that holds a path.
func (g guide) choose(c labelCensus) (function, path string) {
	if g.Columns["function"] != "" {
		return c.first(1, g.names("function")...), ""
	}
	var fits bool
	for _, key := range g.names("path", slices.Concat(usualNames["path"], []string{"handler", "route"})...) {
		if values := slices.Collect(maps.Keys(c[key].values)); path == "" && slices.ContainsFunc(values, func(v string) bool { return accesslog.PathOf(v) != "" }) {
			path, fits = key, slices.ContainsFunc(values, func(v string) bool { return g.pattern.Function(accesslog.PathOf(v)) != "" })
		}
	}
	certain := c.first(1, functionNames...)
	if path != "" && (g.FunctionPattern != "" || g.Columns["path"] != "" || fits && certain == "") {
		return "", path
	}
	// A label that tells the series apart comes before one that is the same in all.
	varying := slices.DeleteFunc(slices.Collect(maps.Keys(c)), func(key string) bool {
		return key == path || slices.Contains(sliceLabels, key) || len(c[key].values) < 2
	})
	var lone string
	if len(varying) == 1 {
		lone = varying[0]
	} else if len(c) == 1 && !slices.Contains([]string{"code", "status", "method"}, c.first(1, sliceLabels...)) {
		lone = slices.Collect(maps.Keys(c))[0]
	}
	if lone == path {
		lone = ""
	}
	return cmp.Or(certain, c.first(2, serviceLabels...), lone, c.first(1, serviceLabels...)), path
}

// nameSeries gives a function to each series that has labels, and drops those that have none then.
func (r *sampleReader) nameSeries() error {
	census := countLabels(r.set.Series)
	function, path := r.guide.choose(census)
	labelled := slices.ContainsFunc(r.set.Series, func(s *metric.Series) bool { return s.Labels != nil })
	if labelled && function+path == "" {
		var names []string
		for _, label := range census {
			names = append(names, label.name)
		}
		return fmt.Errorf("%s: no label names the function among [%s]: pass --columns function=LABEL, or query sum by (function_name)", r.name, quoteSome(slices.Sorted(slices.Values(names))))
	}
	if function != "" && r.guide.Columns["function"] == "" && !slices.Contains(functionNames, function) {
		r.notef("%s: the label %q is taken to name the function; --columns function=LABEL chooses another", r.name, census[function].name)
	}
	r.applied["function"], r.applied["path"] = r.applied["function"] || function != "", r.applied["path"] || function == "" && path != ""
	nameOf := census[function].naming()
	for _, series := range r.set.Series {
		switch {
		case series.Labels == nil:
		case function == "":
			value := series.Labels[census[path].name]
			series.Function = r.functionAt(accesslog.PathOf(value), 1, []byte(value))
		default:
			series.Function = nameOf(series.Labels[census[function].name])
		}
	}
	r.set.Series = withoutRepeats(slices.DeleteFunc(r.set.Series, func(s *metric.Series) bool { return s.Function == "" }))
	// Two namespaces may each have a service of one name.
	if namespace := census[census.first(2, "exportednamespace", "destinationservicenamespace", "namespace")].name; namespace != "" && !accesslog.IsHost(function) {
		for _, series := range r.set.Series {
			series.Owner = cmp.Or(series.Labels[namespace], series.Owner)
		}
	}
	return nil
}

// repeatLabel tells the counts of one request apart: Istio has one from each end, and Caddy one from each handler.
func repeatLabel(s *metric.Series) string {
	if strings.HasPrefix(s.Labels.Name(), "caddy_") {
		return "handler"
	}
	return "reporter"
}

// withoutRepeats keeps one count of each request.
func withoutRepeats(all []*metric.Series) []*metric.Series {
	counter := func(s *metric.Series) string { return s.Labels[repeatLabel(s)] }
	kept := map[string]string{}
	for _, s := range all {
		if name := counter(s); kept[s.Function] == "" || name == "destination" || name == "reverse_proxy" {
			kept[s.Function] = name
		}
	}
	return slices.DeleteFunc(all, func(s *metric.Series) bool { return counter(s) != "" && counter(s) != kept[s.Function] })
}
