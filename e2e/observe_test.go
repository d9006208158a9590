package e2e

import (
	"fmt"
	"net"
	"net/http"
	"net/url"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// counts checks that do adds exactly so many calls.
func (w *world) counts(f *rig.Function, calls uint64, what string, do func()) {
	w.Helper()
	before := w.status(f).Invocations
	do()
	got := w.status(f).Invocations - before
	w.must(expect(got == calls, fmt.Sprintf("%d calls for %s", calls, what), got))
}

// addIPv6 gives a bridged function an IPv6 address, and returns it.
func (w *world) addIPv6(f *rig.Function) string {
	w.Helper()
	prefix := fmt.Sprintf("fd00:%s::", strings.TrimPrefix(w.node.Bridge(), "rig"))
	w.must(rig.Run("ip", "address", "add", prefix+"1/64", "dev", w.node.Bridge(), "nodad"))
	w.must(probes.InNetns(f.Netns, func() error { return rig.Run("ip", "address", "add", prefix+"2/64", "dev", "eth1", "nodad") }))
	return prefix + "2"
}

func (w *world) requests(client *http.Client, url string, count int) {
	w.Helper()
	for range count {
		_, err := rig.Get(client, url)
		w.must(err)
	}
}

func TestRequestsAreCountedExactly(t *testing.T) {
	t.Parallel()
	w := newWorld(t, byHand)
	f := w.create(rig.Spec{Name: "counted", Port: 9090, Args: []string{"-listen=:8080,:9090"}})
	older, olderReader := w.dial("tcp", f.Address())
	w.body(w.ask(older, olderReader, "/"))
	w.must(w.agent.Start())
	w.awaitState(f, "warm")
	w.must(expect(w.status(f).Invocations == 0, "no call for a task that was already running", w.status(f)))

	host, _, _ := net.SplitHostPort(f.Address())
	w.counts(f, 1, "a connection older than the agent", func() { w.body(w.ask(older, olderReader, "/")) })
	w.counts(f, 20, "new connections", func() { w.requests(w.node.HTTP(false), f.URL("/"), 20) })
	w.counts(f, 20, "a kept-alive connection", func() { w.requests(w.node.HTTP(true), f.URL("/"), 20) })
	w.counts(f, 5, "another port", func() { w.requests(w.node.HTTP(true), "http://"+host+":8080/", 5) })
	w.counts(f, 5, "IPv6", func() { w.requests(w.node.HTTP(true), "http://["+w.addIPv6(f)+"]:8080/", 5) })
	w.counts(f, 1, "an upload of many packets", func() {
		response, err := w.node.HTTP(false).Post(f.URL("/"), "", strings.NewReader(strings.Repeat("x", 4<<20)))
		w.must(err)
		w.body(response)
	})
	w.counts(f, 1, "a request that the function passes to its own worker", func() {
		w.get(f, "/call?url="+url.QueryEscape("http://127.0.0.1:8080/"))
	})

	other := w.deploy(rig.Spec{Name: "other", Network: rig.Host, Port: 8102, Args: []string{"-listen=:8102"}})
	w.counts(other, 1, "a call from another function", func() {
		w.counts(f, 1, "a request that makes an outbound call", func() {
			w.get(f, "/call?url="+url.QueryEscape("http://"+w.node.Gateway()+":8102/"))
		})
	})
	w.counts(other, 10, "host networking", func() {
		w.requests(w.node.HTTP(true), other.URL("/"), 5)
		w.requests(w.node.HTTP(false), "http://[::1]:8102/", 5)
		w.requests(w.node.HTTP(false), f.URL("/"), 3)
	})

	w.must(older.(*net.TCPConn).SetKeepAliveConfig(net.KeepAliveConfig{Enable: true, Idle: time.Second, Interval: time.Second}))
	w.hibernate(f)
	w.counts(f, 0, "TCP keep-alives", func() { time.Sleep(2500 * time.Millisecond) })
	w.must(expect(w.hibernated(f), "keep-alives not to wake it", w.status(f)))
	w.counts(f, 0, "a connection that sends nothing", func() {
		w.dial("tcp", f.Address())
		w.awaitState(f, "warm")
	})
	w.must(expect(w.status(f).ColdStarts == 0, "no cold start without a call", w.status(f)))
}

func TestOnlySelectedContainersAreTouched(t *testing.T) {
	w := start(t, eager)
	untouched := []*rig.Function{
		w.create(rig.Spec{Name: "unlabelled", Unlabelled: true}),
		w.create(rig.Spec{Name: "slip", Unlabelled: true, Labels: labels("spes.enabled", "true")}),
		w.create(rig.Spec{Name: "refusing", Network: rig.Faasd, Labels: labels("spes.enable", "false")}),
	}
	watched := map[string]*rig.Function{
		"pinned":      w.deploy(rig.Spec{Name: "pinned", Labels: labels("spes.pin", "true")}),
		"is never":    w.deploy(rig.Spec{Name: "never", Labels: labels("spes.evict", "never")}),
		"is not auto": w.deploy(rig.Spec{Name: "misspelt", Labels: labels("spes.evict", "nevr")}),
	}
	managed := w.deploy(rig.Spec{Name: "managed", Network: rig.Faasd})
	w.awaitState(managed, "hibernated")
	time.Sleep(time.Second)

	for why, f := range watched {
		w.refused(why, "evict", f.ID)
		w.staysAwake(f, 100*time.Millisecond)
	}
	for _, f := range untouched {
		w.refused("no managed function", "evict", f.ID)
		w.must(expect(w.pid(f) != 0 && len(w.programsOn(f)) == 0, "no stop and no probe", f.ID))
	}
	w.must(expect(len(w.programsOn(managed)) == 1, "a probe on the managed one", managed.ID))
	w.contains(w.spes("status"), `on fn/slip, the label "spes.enabled" is unknown`, "did you mean spes.enable?")

	_, err := managed.Container.SetLabels(managed.Context(), labels("spes.enable", "false"))
	w.must(err)
	w.eventually(func() error {
		return expect(len(w.programsOn(managed)) == 0, "it let go", managed.ID)
	})
}

func TestRedeployedFunctionKeepsItsHistory(t *testing.T) {
	w := start(t, eager)
	f := w.deploy(rig.Spec{Name: "redeployed"})
	w.requests(w.node.HTTP(false), f.URL("/"), 4)
	w.awaitState(f, "hibernated")
	w.must(f.Delete())
	w.eventually(func() error {
		_, err := w.agent.Function(f.String())
		return expect(err != nil, "it to leave the status", err)
	})
	w.must(f.Create())
	w.must(f.Start())
	w.await(f, "two starts and four requests", func(s api.Function) bool { return s.Invocations == 6 && s.State == "hibernated" })
	w.get(f, "/")
}

func TestContainerForEachCallIsLearned(t *testing.T) {
	w := startAlone(t, "slot = \"1s\"")
	for call := range 7 {
		awaitSlot(time.Second, 3)
		f := w.create(rig.Spec{
			Name: fmt.Sprint("job-", call), Network: rig.Host, Port: -1, Args: []string{"-exit-after=10ms"}, Labels: labels("spes.name", "job"),
		})
		w.must(f.Delete())
	}
	w.eventually(func() error {
		job, err := w.agent.Function("fn/job")
		return expect(err == nil && job.Invocations == 7 && job.Category != "unknown", "a learned job", job)
	})
}

// awaitSlot sleeps until a little way into the next slot whose number is a multiple of period.
func awaitSlot(slot time.Duration, period int64) {
	cycle := int64(slot) * period
	time.Sleep(time.Duration(cycle-time.Now().UnixNano()%cycle) + slot/10)
}

func TestTimerSleepsAndIsWarmInTime(t *testing.T) {
	const slot = 300 * time.Millisecond
	w := startAlone(t, "", "--slot", slot.String())
	f := w.deploy(rig.Spec{Name: "timer", Args: []string{"-heap=8"}})
	var coldBeforeNinth uint64
	for call := 1; call <= 14; call++ {
		awaitSlot(slot, 12)
		if call == 9 {
			coldBeforeNinth = w.status(f).ColdStarts
		}
		w.get(f, "/")
		if call >= 8 {
			w.must(rig.Await(8*slot, func() error { return expect(w.hibernated(f), "sleep between calls", w.status(f)) }))
		}
		// A restart loses the waiting time that spans it, and nothing else.
		if call == 11 {
			w.must(w.agent.Stop(syscall.SIGTERM))
			w.must(w.agent.Start())
		}
	}
	status := w.status(f)
	w.must(expect(status.ColdStarts == coldBeforeNinth && status.Category == "regular" && status.Invocations == 15 && !status.NextCall.IsZero(),
		"a regular function with no cold start from its ninth call on", status))
	w.contains(w.spes("explain", "timer"), "regular", "The next call is predicted")
}

func TestIgnoredProbesAreAnsweredAndNotLearned(t *testing.T) {
	w := start(t, eager+"ignore.ports = [9090]\nignore.sources = [\"127.0.0.9\"]")
	f := w.deploy(rig.Spec{Name: "probed", Port: 9090, Args: []string{"-listen=:8080,:9090"}})
	host := w.deploy(rig.Spec{Name: "monitored", Network: rig.Host, Port: 8103, Args: []string{"-listen=:8103"}})
	monitor := &http.Client{Transport: &http.Transport{DisableKeepAlives: true, DialContext: (&net.Dialer{LocalAddr: &net.TCPAddr{IP: net.IPv4(127, 0, 0, 9)}}).DialContext}}
	for range 3 {
		for _, probed := range []*rig.Function{f, host} {
			w.awaitState(probed, "hibernated")
			client := w.node.HTTP(false)
			if probed == host {
				client = monitor
			}
			w.counts(probed, 0, "a probe", func() { w.requests(client, probed.URL("/"), 1) })
			w.must(expect(w.hibernated(probed), "it to sleep on", w.status(probed)))
		}
	}
	w.counts(host, 1, "another source", func() { w.get(host, "/") })
	w.stop(f)
	w.counts(f, 0, "a probe of a stopped function", func() { w.get(f, "/") })
	status := w.status(f)
	w.must(expect(status.WokenBy == "an ignored probe from "+w.node.Gateway()+" to port 9090" && status.ColdStarts == 0, "no cold start", status))

	w.must(w.agent.Configure(eager + "ignore.portz = []"))
	w.must(w.agent.Signal(syscall.SIGHUP))
	w.eventually(func() error {
		return expect(strings.Contains(w.agent.Log(), "unknown key ignore.portz"), "a refused reload", "")
	})
	w.counts(f, 0, "a probe under the old settings", func() { w.get(f, "/") })
	w.must(w.agent.Configure(eager))
	w.must(w.agent.Signal(syscall.SIGHUP))
	w.eventually(func() error { return expect(strings.Contains(w.agent.Log(), "msg=reloaded"), "a reload", "") })
	w.counts(f, 1, "a port that is no longer ignored", func() { w.get(f, "/") })
}

func TestDryRunTouchesNothing(t *testing.T) {
	w := start(t, eager, "--dry-run")
	f := w.deploy(rig.Spec{Name: "spared", Labels: labels("spes.evict", "stop")})
	pid := w.pid(f)
	w.await(f, "a decision to evict", func(s api.Function) bool { return !s.Wanted && strings.Contains(s.Reason, "dry run") })
	w.staysAwake(f, time.Second)
	w.refused("dry run", "evict", "spared")
	w.contains(w.spes("status"), "would evict")
	w.counts(f, 1, "a request", func() { w.get(f, "/") })
	w.must(expect(w.pid(f) == pid, "the same task", w.pid(f)))
}

func TestWithoutEBPFNothingIsEvicted(t *testing.T) {
	t.Parallel()
	w := newWorld(t, eager)
	w.agent.Wrapper = []string{"setpriv", "--bounding-set=-bpf,-sys_admin,-perfmon"}
	w.must(w.agent.Start())
	f := w.deploy(rig.Spec{Name: "unseen"})
	w.awaitWarning(api.WarnProbes, true)
	w.staysAwake(f, 2*time.Second)
	w.refused("its calls cannot be seen", "evict", "unseen")
	w.contains(w.agent.Log(), "eBPF cannot load", "not permitted")
}

func TestControlSocketIsForRootAlone(t *testing.T) {
	w := start(t, byHand)
	info, err := os.Stat(w.agent.Socket)
	w.must(err)
	w.must(expect(info.Mode().Perm() == 0o600, "mode 0600", info.Mode()))
	w.deploy(rig.Spec{Name: "twin"})
	w.deploy(rig.Spec{Name: "twin", Namespace: "other"})
	w.refused("ambiguous", "evict", "twin")
	w.refused("ambiguous", "explain", "twin")
	w.contains(w.spes("evict", "other/twin"), "other/twin is hibernated")
}
