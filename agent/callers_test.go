package agent

import (
	"net/netip"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spes/spes/probes"
)

func TestExplainNamesWhoKeepsAFunctionAwake(t *testing.T) {
	peer := netip.MustParseAddr("10.0.0.7")
	get := func(path, agent string) probes.Sample {
		return probes.Sample{Peer: peer, Port: 80, Method: "GET", Path: path, UserAgent: agent}
	}
	for _, c := range []struct {
		samples      []probes.Sample
		want, unsaid string
	}{
		{[]probes.Sample{{Peer: peer, Port: 5432}}, `ignore.sources = ["10.0.0.7"]`, "ignore.paths"},
		{[]probes.Sample{{Peer: peer, Port: 5432}}, "come from fn/at-10.0.0.7", "jobs"},
		{[]probes.Sample{{Peer: peer, Port: 6379, Job: true}}, "jobs that it takes from fn/at-10.0.0.7", "spes.enable"},
		{[]probes.Sample{get("/", "Uptime-Kuma/1.23.16")}, `set ignore.user_agents = ["Uptime-Kuma"],`, "ignore.sources"},
		{[]probes.Sample{get("/up", "Mozilla/5.0+(compatible; UptimeRobot/2.0)")}, `["UptimeRobot"] or ignore.paths = ["/up"]`, "ignore.sources"},
		{[]probes.Sample{get("/up", "Mozilla/5.0 (X11; Linux x86_64)")}, `set ignore.paths = ["/up"]`, "user_agents"},
		{[]probes.Sample{get("/a", "curl/8"), get("/b", "curl/8")}, "come from", "ignore."},
		{[]probes.Sample{{Peer: peer, Method: "POST", Path: "/hook/secret"}}, "come from", "secret"},
		{[]probes.Sample{{Peer: peer}, {Peer: peer.Next()}}, "", "Most"},
	} {
		synctest.Test(t, func(t *testing.T) {
			n := newFakeNode(t, defaults)
			f := n.deploy("fn/awake")
			for at := range 8 {
				f.call()
				f.samples = append(f.samples, c.samples[at%len(c.samples)])
				f.samples[at].At = time.Now()
				n.pass(1)
			}
			said := strings.Join(n.Callers(t.Context(), "awake"), " ")
			if expectText(t, said, c.want); strings.Contains(said, c.unsaid) {
				t.Errorf("want no %q in: %s", c.unsaid, said)
			}
			if n.pass(30); n.Callers(t.Context(), "awake") != nil {
				t.Error("a sleeper is said to be kept awake")
			}
		})
	}
}
