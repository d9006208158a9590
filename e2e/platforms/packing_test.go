//go:build platforms

package platforms

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

// So many functions, with this request, fill the node. What is left over lets a patched pod start beside its old self.
const packedFunctions, firstRequestMiB, leftOverMiB = 12, 192, 120

// The kubelet evicts at its default threshold.
const allocatableMiB, evictBelowMiB = packedFunctions*firstRequestMiB + leftOverMiB, 100

// packedFunction has Kubernetes's own probe timeouts, and the pause before its exit that any lossless rollout needs.
const packedFunction = `apiVersion: apps/v1
kind: Deployment
metadata: {name: %[1]s, namespace: fn}
spec:
  selector: {matchLabels: {app: %[1]s}}
  template:
    metadata: {labels: {app: %[1]s, spes.enable: "true"}}
    spec:
      terminationGracePeriodSeconds: 10
      containers:
        - name: function
          image: %[2]s
          imagePullPolicy: Never
          env: [{name: READS, value: "%[3]d"}]
          resources: {requests: {memory: %[4]dMi}, limits: {memory: 512Mi}}
          lifecycle: {preStop: {sleep: {seconds: 5}}}
          startupProbe: {httpGet: {port: 8080}, periodSeconds: 1, failureThreshold: 600}
          livenessProbe: {%[6]s: {port: 8080}, periodSeconds: 2}
          readinessProbe: {%[6]s: {port: 8080}, periodSeconds: 2}
---
apiVersion: v1
kind: Service
metadata: {name: %[1]s, namespace: fn}
spec: {clusterIP: %[5]s, selector: {app: %[1]s}, ports: [{port: 80, targetPort: 8080}]}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: %[1]s, namespace: fn}
spec: {maxUnavailable: 1, selector: {matchLabels: {app: %[1]s}}}
`

func serviceOf(function int) string { return fmt.Sprint("10.96.0.", 100+function) }

// traffic replays the trace against the Services, and never repeats a request.
type traffic struct {
	*testing.T
	mu    sync.Mutex
	waits []time.Duration
}

func (t *traffic) call(function int) {
	began := time.Now()
	if answer, err := post("http://" + serviceOf(function))(); err != nil || !strings.HasPrefix(answer, `{"reads"`) {
		t.Errorf("a request to f%d got %q: %v", function, answer, err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.waits = append(t.waits, time.Since(began))
}

func (t *traffic) replay(ctx context.Context, frames []history.Frame, shift history.Slot) {
	var calls sync.WaitGroup
	defer calls.Wait()
	for _, frame := range frames {
		select {
		case <-ctx.Done():
			return
		case <-time.After(time.Until((frame.Slot + shift).Start(time.Second).Add(time.Second / 2))):
		}
		for _, call := range frame.Calls {
			calls.Go(func() { t.call(int(call.ID)) })
		}
	}
	t.Error("the trace ended before the test")
}

// report logs the waits since the last report.
func (t *traffic) report(phase string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if slices.Sort(t.waits); len(t.waits) == 0 {
		t.Errorf("%s: no request was made", phase)
		return
	}
	t.Logf("%s: %d requests, with a median of %v, a P99 of %v and at most %v", phase, len(t.waits), t.waits[len(t.waits)/2], t.waits[len(t.waits)*99/100], slices.Max(t.waits))
	t.waits = nil
}

func TestKubeletRunsThreeTimesThePods(t *testing.T) {
	// Its busiest functions come first, so these span it as the live replay's forty do.
	trace, err := live.Read(os.Getenv("SPES_TRACES"), live.Slice{Functions: packedFunctions, Every: 17 * 40 / packedFunctions, Day: 11, Minutes: 1440, LeadIn: 2})
	if err != nil && os.Getenv("CI") == "" {
		t.Skip(err)
	}
	dir := scratch(t)
	base, agent := startAgentWith(t, dir, "slot = \"1s\"\noverride_swap_limit = true\n")
	base.must(err)
	w := startCluster(base, dir, dir)
	servers := w.writeServers(dir)
	reserved := lifecycle.ReadNodeMemory().Total>>20 - allocatableMiB - evictBelowMiB
	// Without localStorageCapacityIsolation, which the other tests leave out, the kubelet cannot evict here.
	w.join(dir, fmt.Sprintf("systemReserved: {memory: %dMi}\nevictionHard: {memory.available: %dMi}", reserved, evictBelowMiB))
	w.fill(servers)
	requests := &traffic{T: t}
	w.measureEach(agent, requests)

	shift := history.SlotAt(time.Now(), time.Second) + 1 - trace.Sent()[0].Slot
	past, err := trace.Past(time.Second, shift)
	w.must(err)
	_, err = agent.Import(t.Context(), past)
	w.must(err)
	ctx, stop := context.WithCancel(t.Context())
	var replaying sync.WaitGroup
	defer replaying.Wait()
	defer stop()
	replaying.Go(func() { requests.replay(ctx, trace.Sent(), shift) })
	w.applyPatches(agent)
	requests.report("the patches")

	// The other replicas start on a node with no agent, and its drain sends them here.
	w.must(node.JoinSpare(dir))
	t.Cleanup(func() { _, _ = w.shell("kill $(cat " + dir + "/spare/pids)") })
	w.inFn("cordon", "node")
	w.inFn("scale", "deployments", "--all", "--replicas=3")
	w.settled()
	w.inFn("uncordon", "node")
	requests.report("the spare node's start")
	w.inFn("drain", "spare", "--timeout=5m")
	w.settled()
	w.equal(w.inFn("get", "pods", "--output=jsonpath={.items[*].spec.nodeName}"), strings.TrimSpace(strings.Repeat("node ", 3*packedFunctions)), "the pods' nodes")
	requests.report("the drain")

	w.inFn("rollout", "restart", "deployments/f0", "deployments/f1", "deployments/f2")
	w.settled()
	requests.report("a rollout")
	time.Sleep(20 * time.Second)
	requests.report("the full node")
	status, err := w.status()
	w.must(err)
	w.Logf("the pods hold %d of %d MiB", status.Memory.HeldBytes>>20, status.Memory.WarmBytes>>20)
	w.must(want(status.Memory.WarmBytes>>20 > allocatableMiB+evictBelowMiB, "more than would fit without sleep", status.Memory))
	w.text(agent.Command("release"))
	var burst sync.WaitGroup
	for at := range 6 * packedFunctions {
		burst.Go(func() { requests.call(at % packedFunctions) })
	}
	burst.Wait()
	time.Sleep(10 * time.Second)
	requests.report("all awake at once")
	w.must(want(agent.Stop(syscall.SIGKILL) != nil, "a killed agent", "a clean exit"))
	time.Sleep(30 * time.Second)
	requests.report("no agent")
	w.settled()
	stop()
	replaying.Wait()
	w.evictsWhenFull()
	w.inFn("delete", "--timeout=5m", "--cascade=foreground", "--all", "deployments")
}

// evictsWhenFull shows that this kubelet does evict: with no agent, new pods keep all their memory.
func (w kubeWorld) evictsWhenFull() {
	// The new ones must overfill the node by themselves, however little the sleepers hold.
	const leastMiBEach = 50
	w.inFn("set", "resources", "deployment/f0", "--requests=memory=1Mi")
	// Scaled in the middle of a rollout, it would also get more of the old pods, whose requests keep the new ones out.
	w.inFn("rollout", "status", "--timeout=15m", "deployment/f0")
	w.inFn("scale", "deployment/f0", fmt.Sprint("--replicas=", allocatableMiB/leastMiBEach))
	w.eventually(func() error {
		evicted := w.inFn("get", "events", "--field-selector=reason=Evicted", "--output=jsonpath={.items[*].involvedObject.name}")
		return want(evicted != "", "an eviction", evicted)
	})
}

func (w kubeWorld) inFn(args ...string) string {
	w.Helper()
	return w.kubectl(append(args, "--namespace=fn")...)
}

// fill deploys light and heavy functions of each runtime, and shows that no more fit.
func (w kubeWorld) fill(servers []node.Server) {
	w.kubectl("create", "namespace", "fn")
	for at := range packedFunctions {
		// These servers do their whole work for any path, which a heavy one's probe must not ask for.
		reads, probe := []int{5, 2000}[at%2], []string{"httpGet", "tcpSocket"}[at%2]
		manifest := fmt.Sprintf(packedFunction, fmt.Sprint("f", at), servers[at%len(servers)].Image, reads, firstRequestMiB, serviceOf(at), probe)
		w.text(w.cluster.Kubectl(manifest, "apply", "--filename", "-"))
	}
	w.settled()
	w.inFn("scale", "deployment/f0", "--replicas=2")
	w.eventually(func() error {
		said := w.inFn("get", "events", "--field-selector=reason=FailedScheduling", "--output=jsonpath={.items[*].message}")
		return want(strings.Contains(said, "Insufficient memory"), "a full node", said)
	})
	w.inFn("scale", "deployment/f0", "--replicas=1")
	w.settled()
}

// settled waits for every rollout, and checks that no pod has been evicted, restarted or unready.
func (w kubeWorld) settled() {
	w.Helper()
	w.inFn("rollout", "status", "--timeout=15m", "deployments")
	type pod struct {
		Metadata struct{ Name, DeletionTimestamp string }
		Status   struct {
			Phase             string
			Conditions        []struct{ Type, Status string }
			ContainerStatuses []struct {
				RestartCount int
				Ready        bool
			}
		}
	}
	var pods struct{ Items []pod }
	w.eventually(func() error {
		pods.Items = nil
		w.must(json.Unmarshal([]byte(w.inFn("get", "pods", "--output=json")), &pods))
		return want(!slices.ContainsFunc(pods.Items, func(p pod) bool { return p.Metadata.DeletionTimestamp != "" }), "the old pods gone", pods)
	})
	for _, p := range pods.Items {
		containers := p.Status.ContainerStatuses
		w.must(want(p.Status.Phase == "Running" && containers[0].Ready && containers[0].RestartCount == 0, "a pod that is ready and was never restarted", p))
	}
	w.equal(w.inFn("get", "events", "--field-selector=reason=Evicted", "--output=name"), "", "the evictions")
	// It takes three failures in a row to make a pod unready. One that is ending fails them anyway.
	for event := range strings.Lines(w.inFn("get", "events", "--field-selector=reason=Unhealthy", `--output=jsonpath={range .items[*]}{.involvedObject.name} {.count} {.message}{"\n"}{end}`)) {
		var name, kind string
		var count int
		_, _ = fmt.Sscan(event, &name, &count, &kind)
		if kind != "Startup" && slices.ContainsFunc(pods.Items, func(p pod) bool { return p.Metadata.Name == name }) {
			w.must(want(count < 3, "too few failed probes to make a pod unready", event))
		}
	}
}

// measureEach has each function sleep and wake, which is not yet enough for a patch.
func (w kubeWorld) measureEach(agent *rig.Agent, requests *traffic) {
	// A checked sleeper shrinks by one step for each check, and the agent averages its sizes over 16 slots.
	for _, sleep := range []time.Duration{40 * time.Second, 15 * time.Second, 15 * time.Second} {
		time.Sleep(sleep)
		for at := range packedFunctions {
			w.hibernated(fmt.Sprint("fn/f", at))
			requests.call(at)
		}
	}
	time.Sleep(30 * time.Second)
	requests.report("the first wakes")
	said := w.text(agent.Command("requests"))
	w.must(want(strings.Contains(said, "too little history") && !strings.Contains(said, "---"), "no patch yet", said))
}

// applyPatches uses the printed command for every other function, and its YAML document for the rest.
func (w kubeWorld) applyPatches(agent *rig.Agent) {
	var advice api.Requests
	w.must(json.Unmarshal([]byte(w.text(agent.Command("requests", "--json"))), &advice))
	printed := w.text(agent.Command("requests"))
	w.Log(printed)
	documents := strings.Split(printed, "---\n")[1:]
	w.must(want(len(advice.Workloads) == packedFunctions && len(documents) == packedFunctions, "a patch for each function", advice))
	var requested int64
	for _, workload := range advice.Workloads {
		requested += workload.RequestBytes >> 20
	}
	w.Logf("the patches request %d MiB in all", requested)
	w.must(want(3*requested <= allocatableMiB, "requests that fit three times, in MiB", requested))
	for at, workload := range advice.Workloads {
		w.must(want(workload.PresentRequestBytes == firstRequestMiB<<20 && workload.LimitBytes == 512<<20, "the present request and limit", workload))
		if at%2 == 0 {
			w.text(node.Output(w.cluster.Command(exec.Command("sh", "-c", workload.Command))))
		} else {
			file := filepath.Join(w.TempDir(), "patch.yaml")
			w.must(os.WriteFile(file, []byte(documents[at]), 0o600))
			w.inFn("patch", "deployment/"+workload.Name, "--patch-file", file)
		}
		w.inFn("rollout", "status", "--timeout=15m", "deployment/"+workload.Name)
		w.equal(w.inFn("get", "deployment/"+workload.Name, "--output=jsonpath={..limits.memory}"), "512Mi", "its limit")
	}
	w.settled()
}
