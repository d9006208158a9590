package agent

import (
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/agent/replay"
	"github.com/spes/spes/state/history"
)

func TestAGatewaysLogFindsItsFunctionsInEachNamespace(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		for _, name := range []string{"staging/resize", "openfaas-fn/resize", "staging/invoice"} {
			n.deploy(name)
		}
		n.pass(2)
		log := ""
		for _, name := range []string{"resize", "resize.openfaas-fn", "resize.staging", "invoice"} {
			log += time.Now().UTC().Add(-time.Hour).Format("2006/01/02 15:04:05") + " Forwarded [GET] to /function/" + name + " - [200] - 0.01s\n"
		}
		if imported, err := n.Import(strings.NewReader(log)); err != nil || imported.Functions != 3 || imported.Deployed != 3 {
			t.Fatalf("%+v, %v", imported, err)
		}
		export := n.export().String()
		for _, want := range []string{"openfaas-fn/resize,,openfaas-fn,http,2,", "staging/resize,,staging,http,1,", "staging/invoice,,staging,http,1,"} {
			if !strings.Contains(export, want) {
				t.Errorf("want %s in\n%s", want, export)
			}
		}
	})
}

func TestAProxysNamesFindTheirFunctions(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		for _, name := range []string{"home/wiki", "my-shop/web", "other/web"} {
			n.deploy(name)
		}
		n.pass(2)
		for name, want := range map[string]string{
			"wiki@docker": "home/wiki", "wiki.example.com:8443": "home/wiki", "home-wiki-80": "home/wiki", "my-shop-web-80@kubernetes": "my-shop/web",
			"web.other.svc.cluster.local": "other/web", "web.example.com": "home/web.example.com", "wiki-2": "home/wiki-2", "wiki.staging": "home/wiki.staging",
		} {
			if got := n.nameHere(history.Function{Name: name}); got != want {
				t.Errorf("%s is taken for %s, not %s", name, got, want)
			}
		}
	})
}

func TestAnExportMarksWhatNeverSleeps(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		n.deploy("fn/pinned").labels.Pinned, n.deploy("fn/never").labels.Evict = true, lifecycle.DepthNever
		n.deploy("fn/other")
		n.pass(2)
		for line := range strings.Lines(n.export().String()) {
			if marked := strings.HasSuffix(line, ",yes\n"); marked != (strings.Contains(line, "fn/pinned") || strings.Contains(line, "fn/never")) {
				t.Errorf("marked %v: %s", marked, line)
			}
		}
	})
}

func TestAnExportPredictsWhatTheNodeHolds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		busy := n.deploy("fn/busy")
		busy.trimmed = 63 << 20
		for range 20 {
			busy.call()
			n.pass(1)
		}
		export := n.export().String()
		trace, err := replay.ReadStream("export", strings.NewReader(export), replay.ReadOptions{})
		if err != nil {
			t.Fatal(err)
		}
		outcome, err := replay.Simulate(trace, replay.Options{Policies: []string{"fixed"}, Settings: catalog.Defaults()})
		if err != nil {
			t.Fatal(err)
		}
		const agentMiB = 40
		if v := outcome.Verdict; v.AlwaysOn.MemoryBytes != 100<<20 || v.KeepAlive.MemoryBytes != (37+agentMiB)<<20 {
			t.Errorf("%+v from\n%s", v, export)
		}
	})
}
