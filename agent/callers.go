package agent

import (
	"cmp"
	"context"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
)

// Callers says who keeps a function awake, and which setting would end that. It is empty for one that
// sleeps, or whose calls have nothing in common.
func (a *agent) Callers(ctx context.Context, name string) []string {
	samples := a.wakefulSamples(name)
	// A monitor may ask from many addresses.
	request, repeated := mostOf(samples, func(s probes.Sample) probes.Sample {
		return probes.Sample{Method: s.Method, Path: s.Path, UserAgent: s.UserAgent}
	})
	caller, single := mostOf(samples, func(s probes.Sample) probes.Sample { return probes.Sample{Peer: s.Peer, Port: s.Port, Job: s.Job} })
	var sentences []string
	if single {
		function, managed := a.fleet.NameAt(ctx, caller.Peer)
		sentences = explainCaller(caller, function, managed, !repeated || request.Method != "")
	}
	if repeated && (request.Method == http.MethodGet || request.Method == http.MethodHead) {
		sentences = append(sentences, explainRequest(request)...)
	}
	return sentences
}

// wakefulSamples returns a function's samples if it is awake, and they came often enough to be the cause.
func (a *agent) wakefulSamples(name string) (samples []probes.Sample) {
	const fewest = 4
	a.mu.Lock()
	defer a.mu.Unlock()
	f, err := a.find(name)
	if err != nil || f.pinned() || f.view.State != lifecycle.Warm {
		return nil
	}
	for _, i := range f.instances {
		samples = append(samples, i.Samples()...)
	}
	samples = slices.DeleteFunc(samples, func(s probes.Sample) bool { return a.clock.since(s.At) > fewest*keepAliveSlots*a.clock.slotLength })
	if len(samples) < fewest {
		return nil
	}
	return samples
}

// mostOf returns what three quarters of the samples have in common, if they do.
func mostOf(samples []probes.Sample, part func(probes.Sample) probes.Sample) (common probes.Sample, found bool) {
	counts := map[probes.Sample]int{}
	for _, sample := range samples {
		common = part(sample)
		if counts[common]++; 4*counts[common] >= 3*len(samples) {
			return common, true
		}
	}
	return common, false
}

func explainCaller(caller probes.Sample, function string, managed, speaksHTTP bool) []string {
	who, rule := caller.Peer.String(), fmt.Sprintf("ignore.sources = [%q]", caller.Peer)
	if function != "" {
		who = fmt.Sprintf("%s, at %s", function, who)
	}
	if caller.Job {
		return []string{
			fmt.Sprintf("Most of its recent calls are jobs that it takes from %s, port %d.", who, caller.Port),
			"If they are no real work, set " + rule + ".",
		}
	}
	sentences := []string{fmt.Sprintf("Most of its recent calls come from %s, to port %d.", who, caller.Port)}
	if function != "" && !managed {
		sentences = append(sentences, "If that one's health check causes them, label it spes.enable=true, so that the agent can tell them from calls. With spes.pin=true as well, it stays awake.")
	}
	// Over HTTP that address is often a gateway's, and the request says more.
	if !speaksHTTP {
		sentences = append(sentences, "If nothing from there needs it awake, set "+rule+". Those requests are then answered from swap, with no wake.")
	}
	return sentences
}

// product finds a client's name in its user agent. A monitor that poses as a browser puts that after "compatible".
var product = regexp.MustCompile(`^(?:Mozilla/.*compatible;[ +]*)?([A-Za-z][\w .-]{0,61}\w)`)

func explainRequest(request probes.Sample) []string {
	var rules []string
	if name := product.FindStringSubmatch(request.UserAgent); name != nil && name[1] != "Mozilla" {
		rules = append(rules, fmt.Sprintf("ignore.user_agents = [%q]", name[1]))
	}
	if len(request.Path) <= probes.LongestRule && !strings.ContainsAny(request.Path, "*#") && (request.Path != "/" || rules == nil) {
		rules = append(rules, fmt.Sprintf("ignore.paths = [%q]", request.Path))
	}
	sentences := []string{fmt.Sprintf("Most of them are the same request: %s %.100s, from the user agent %.100q.", request.Method, request.Path, cmp.Or(request.UserAgent, "none"))}
	if rules != nil {
		sentences = append(sentences, "If that is a monitor, set "+strings.Join(rules, " or ")+", as long as no real caller sends the same. It holds for every function on the node. Put it in the config file, and reload the agent.")
	}
	return sentences
}
