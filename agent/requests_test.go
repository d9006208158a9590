package agent

import (
	"math"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/spes/spes/agent/internal/sizing"
)

func (n *fakeNode) requestsText(ratio float64) string {
	requests, err := n.Requests(ratio)
	if err != nil {
		return err.Error()
	}
	var text strings.Builder
	if err := requests.Print(&text); err != nil {
		n.t.Fatal(err)
	}
	return text.String()
}

func TestRequestsAndStatusAgree(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := newFakeNode(t, defaults)
		n.memory.SwapFree = 256 << 30
		plain := n.deploy("docker/plain")
		n.runTimer(plain, 30, 2)
		if expectText(t, n.requestsText(0), "manages no pod"); strings.Contains(n.statusText(), "REQUEST") {
			t.Error("a request is suggested outside Kubernetes")
		}

		timer := n.deploy("shop/no")
		timer.trimmed, timer.shim = 90<<20, 4<<20
		timer.pod = &sizing.Pod{
			Namespace: "shop", Kind: "Deployment", Workload: "no", Container: "fn", Share: 1,
			LeastRequest: 128 << 20, MostRequest: 128 << 20, Autoscaler: "a VerticalPodAutoscaler",
		}
		suggested := func() int64 { return n.Status().Functions[1].SuggestedRequestBytes }
		n.runTimer(timer, 30, 10)
		if expectText(t, n.requestsText(0), "No patch for Deployment shop/no", "too little history"); suggested() != 0 {
			t.Errorf("status suggests %d bytes that spes requests refuses", suggested())
		}

		n.runTimer(timer, 30, 50)
		expectText(t, n.requestsText(0), "in place of 128 MiB", `name: "no"`, `memory: "26Mi"`, "WARNING: It is scaled by a VerticalPodAutoscaler",
			"HorizontalPodAutoscaler", "# kubectl patch --namespace shop deployment/no --patch '{")
		if expectText(t, n.statusText(), "SUGGESTED REQUEST"); suggested() != 26<<20 {
			t.Errorf("status suggests %d bytes", suggested())
		}
		expectText(t, n.requestsText(5), `memory: "21Mi"`)

		// A new pod that has yet to grow, and then more of them, change nothing.
		timer.shim = 0
		for range 3 {
			*n.deploy("shop/no") = *timer
		}
		n.pass(1)
		expectText(t, n.requestsText(0), `memory: "26Mi"`)
		for _, ratio := range []float64{0.5, -1, 1000, math.NaN()} {
			expectText(t, n.requestsText(ratio), "from 1 to 100")
		}
	})
}
