//go:build platforms

package platforms

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/rig"
)

// probed is the function of testdata/probed.yaml.
const probed = "default/probed"

type kubeWorld struct {
	world
	cluster *node.Cluster
	shell   node.Shell
}

func TestKubelet(t *testing.T) {
	dir := scratch(t)
	base, agent := startAgent(t, dir, "override_swap_limit = true\nselect = [{namespace = \"default\", labels = {chosen = \"by-*\"}}]")
	w := startCluster(base, dir, dir)
	w.text(node.WriteEtcdImage(dir))
	servers := w.writeServers(dir)
	w.join(dir, "")
	// A second name for the same daemon must not count calls twice.
	w.sh("mkdir -p /run/containerd; ln -s /run/k3s/containerd/containerd.sock /run/containerd/containerd.sock")
	t.Cleanup(func() { _, _ = w.shell("rm /run/containerd/containerd.sock") })
	w.kubectl("apply", "--filename", "testdata")
	w.kubectl("wait", "--for=condition=Ready", "--timeout=5m", "pod/exec", "pod/grpc", "pod/knative", "pod/on-host", "pod/unlabelled")

	sideBySide(t, map[string]func(*testing.T){
		"HTTP and TCP probes": func(t *testing.T) { w.in(t).probedFunctionSleeps() },
		"exec probes":         func(t *testing.T) { w.in(t).execProbesAndRestarts() },
		"a slow exit":         func(t *testing.T) { w.in(t).terminatingPodStaysWarm() },
		"gRPC probes":         func(t *testing.T) { w.in(t).sleepsThrough("default/grpc", func() { w.in(t).undisturbed("grpc") }) },
		"Knative":             func(t *testing.T) { w.in(t).knativeScrapesAreNoCalls() },
		"the node's network":  func(t *testing.T) { w.in(t).countsExactly("default/on-host", w.curl(node.Address+":8010")) },
	})
	if t.Failed() {
		return
	}
	w.unmanaged("default/unlabelled")
	w.neverStops(agent, probed, "kubelet")
	w.doctorForeseesARefusalOfSwap(agent, dir+"/node/kubelet.yaml")
	w.disguisedProbesAreExplained(agent)
	w.rollsOut()
	w.hibernated(probed)
	w.kubectl("delete", "--timeout=5m", "pods", "exec", "grpc", "knative", "on-host", "unlabelled")
	node.Uncache(dir + "/node/containerd")
	eachServer(t, servers, func(t *testing.T, _ string, server node.Server) { w.in(t).serverSleeps(server) })

	w.must(want(agent.Stop(syscall.SIGKILL) != nil, "a killed agent", "a clean exit"))
	w.text(w.curl("10.96.0.80")())
	w.rollsOut()
	w.installDaemonSet("override_swap_limit = true")
	w.probedFunctionSleeps()
	w.kubectl("delete", "--timeout=5m", "--cascade=foreground", "--all-namespaces", "--all", "deployments,daemonsets")
}

// startCluster starts a control plane in dir, and leaves the images for its node in payload.
func startCluster(base world, dir, payload string) kubeWorld {
	cluster, err := node.StartCluster(dir)
	base.must(err)
	base.Cleanup(cluster.Stop)
	base.must(os.MkdirAll(payload, 0o755))
	base.must(node.WriteNodeImages(payload))
	base.must(rig.Run("make", "-C", "../..", "image", "ARCHES="+runtime.GOARCH, "DIST="+payload))
	return kubeWorld{world: base, cluster: cluster}
}

// join makes the rig itself a node, with further settings for its kubelet.
func (w *kubeWorld) join(dir, settings string) {
	var err error
	w.shell, err = node.JoinHere(dir, settings)
	w.logOnFailure(dir + "/node")
	w.must(err)
	w.Cleanup(func() { _, _ = w.shell("kill $(cat " + dir + "/node/pids)") })
}

func (w kubeWorld) logOnFailure(dir string) {
	w.Cleanup(func() {
		if w.Failed() {
			pods, _ := w.cluster.Kubectl("", "get", "pods,events", "--all-namespaces")
			logs, _ := w.shell("tail -n 12 " + dir + "/*.log | cut -c 1-400; tail -n 40 /var/log/pods/spes_*/*/*.log")
			w.Logf("%s\n%s", pods, logs)
		}
	})
}

func (w kubeWorld) in(t *testing.T) kubeWorld {
	w.T = t
	return w
}

func (w kubeWorld) sh(script string) string {
	w.Helper()
	return w.text(w.shell(script))
}

func (w kubeWorld) kubectl(args ...string) string {
	w.Helper()
	return w.text(w.cluster.Kubectl("", args...))
}

// curl returns a call from the node, whose address the kubelet's probes have too.
func (w kubeWorld) curl(address string) func() (string, error) {
	return func() (string, error) {
		return w.shell("curl --silent --show-error --fail --noproxy '*' http://" + address)
	}
}

func (w kubeWorld) pod(name, path string) string {
	w.Helper()
	return w.kubectl("get", "pod", name, "--output=jsonpath={"+path+"}")
}

// probedPod waits for the rollout, and for the pods before it to be gone.
func (w kubeWorld) probedPod() (name string) {
	w.Helper()
	w.kubectl("rollout", "status", "--timeout=15m", "deployment/probed")
	w.eventually(func() error {
		name = w.kubectl("get", "pods", "--selector=app=probed", "--output=jsonpath={.items[*].metadata.name}")
		return want(!strings.Contains(name, " "), "one pod", name)
	})
	address := w.pod(name, ".status.podIP")
	w.eventually(func() error {
		_, err := w.shell("/usr/sbin/iptables-save | grep -q 'default/probed.* " + address + ":8080'")
		return err
	})
	return name
}

// undisturbed checks that a pod is ready, and was never restarted or unready since it first was.
func (w kubeWorld) undisturbed(name string) {
	w.Helper()
	w.equal(strings.Trim(w.pod(name, ".status.containerStatuses[*].restartCount"), "0 "), "", "the restarts of "+name)
	ready := w.pod(name, `.status.conditions[?(@.type=="Ready")]['status','lastTransitionTime']`)
	w.must(want(strings.HasPrefix(ready, "True"), name+" ready", ready))
	since := strings.TrimPrefix(ready, "True ")
	for _, failed := range w.failedProbes(name) {
		w.must(want(failed <= since, "no failed probe after "+since, failed))
	}
}

// failedProbes returns when each kind of failure was last seen.
func (w kubeWorld) failedProbes(name string) []string {
	return strings.Fields(w.kubectl("get", "events", "--field-selector=reason=Unhealthy,involvedObject.name="+name, "--output=jsonpath={.items[*].lastTimestamp}"))
}

func (w kubeWorld) probedFunctionSleeps() {
	pod := w.probedPod()
	ready := w.pod(pod, `.status.conditions[?(@.type=="Ready")].lastTransitionTime`)
	w.shrinks(probed)
	w.sleepsThrough(probed, func() { time.Sleep(4 * time.Second) })
	w.countsExactly(probed, w.curl("10.96.0.80"), w.curl(node.Address+":30080"), w.curl(w.pod(pod, ".status.podIP")+":8080"))
	w.shrinks(probed)
	f := w.hibernated(probed)
	w.must(want(f.WorkingSetBytes > 0 && f.WorkingSetBytes < f.WarmMemoryBytes/3 && f.SuggestedRequestBytes == 0, "a small working set, and no request from so short a history", f))
	w.undisturbed(pod)
	w.equal(w.pod(pod, `.status.conditions[?(@.type=="Ready")].lastTransitionTime`), ready, "when it became ready")
}

func (w kubeWorld) execProbesAndRestarts() {
	const id = "default/by-annotation"
	call := func() (string, error) { return w.curl(w.pod("exec", ".status.podIP") + ":8080")() }
	w.sleepsAndServes(id, call)
	w.undisturbed("exec")

	ctr := node.Tool("containerd-2", "ctr") + " --address /run/k3s/containerd/containerd.sock --namespace k8s.io "
	// The kubelet keeps a dead sandbox beside the new one, as it does after a reboot.
	for restarts, kind := range []string{"container", "sandbox"} {
		calls := w.hibernated(id).Invocations
		w.sh(ctr + "tasks kill --signal KILL $(" + ctr + `containers list --quiet 'labels."io.kubernetes.pod.name"==exec,labels."io.cri-containerd.kind"==` + kind + "')")
		w.kubectl("wait", fmt.Sprint("--for=jsonpath={.status.containerStatuses[0].restartCount}=", restarts+1), "--timeout=5m", "pod/exec")
		w.kubectl("wait", "--for=condition=Ready", "--timeout=5m", "pod/exec")
		w.shrinks(id)
		f := w.hibernated(id)
		w.must(want(f.Invocations == calls && f.Replicas == 1, "one replica, and no call from a new "+kind, f))
		w.countsExactly(id, call)
	}
}

// terminatingPodStaysWarm has a server that does not hear SIGTERM stand for one that takes its time.
// It exits after a connection to port 9000.
func (w kubeWorld) terminatingPodStaysWarm() {
	const id = "default/slow"
	w.kubectl("run", "slow", "--image="+node.FunctionImage, "--image-pull-policy=Never", "--labels=spes.enable=true",
		`--overrides={"spec": {"terminationGracePeriodSeconds": 3600}}`, "--command", "--",
		"/bin/sh", "-c", "/bin/busybox httpd -p 8080 -h /etc; echo bye | /bin/busybox nc -l -p 9000")
	w.kubectl("wait", "--for=condition=Ready", "--timeout=5m", "pod/slow")
	w.hibernated(id)
	w.kubectl("delete", "--wait=false", "pod/slow")
	address := w.pod("slow", ".status.podIP")
	w.await(id, "kept warm for its exit", func(f api.Function) bool {
		if f.State == "hibernated" {
			w.equal(w.text(w.curl(address+":8080/hostname")()), "slow", "its answer")
		}
		return strings.Contains(f.Reason, "told to exit")
	})
	w.sh(": </dev/tcp/" + address + "/9000")
	w.kubectl("delete", "--timeout=2m", "--ignore-not-found", "pod/slow")
}

func (w kubeWorld) knativeScrapesAreNoCalls() {
	address := w.pod("knative", ".status.podIP")
	w.sleepsThrough("default/hello", func() { w.text(w.curl(address + ":9090")()) })
	w.countsExactly("default/hello", w.curl(address+":8012"))
}

// disguisedProbesAreExplained translates the probes' source, as Istio's ambient mode does.
func (w kubeWorld) disguisedProbesAreExplained(agent *rig.Agent) {
	const advice = "169.254.7.127"
	explanation := func() string { return w.text(agent.Command("explain", "default/hello")) }
	w.must(want(!strings.Contains(explanation(), "ignore.sources"), "no advice", explanation()))
	w.sh("iptables -t nat -I POSTROUTING -d " + w.pod("knative", ".status.podIP") + " -j SNAT --to-source " + advice)
	w.eventually(func() error {
		said := explanation()
		return want(strings.Contains(said, "ignore.sources") && strings.Contains(said, advice), "the setting", said)
	})
}

// doctorForeseesARefusalOfSwap changes the file under the running kubelet, as an upgrade by kubeadm can.
func (w kubeWorld) doctorForeseesARefusalOfSwap(agent *rig.Agent, config string) {
	report, _ := agent.Command("doctor")
	w.must(want(strings.Contains(report, "allows swap"), "a kubelet that allows swap", report))
	w.sh(rig.Binary() + " may-swap")

	w.sh("sed -i 's/^failSwapOn/#&/' " + config)
	defer w.sh("sed -i 's/^#failSwapOn/failSwapOn/' " + config)
	report, _ = agent.Command("doctor")
	w.must(want(strings.Contains(report, "FAIL  kubelet") && strings.Contains(report, "set failSwapOn: false in "+config), "the file to mend", report))
	w.sh("if " + rig.Binary() + " may-swap; then false; fi")
	// A second kubelet, with no API server and no directory in common, shows what the first would do.
	refusal := w.sh("timeout 120 " + node.Tool("kubelet", "kubelet") + " --config " + config + " --root-dir " + w.TempDir() + " --cert-dir " + w.TempDir() + " 2>&1 | tail -n 3")
	w.must(want(strings.Contains(refusal, "swap on is not supported"), "a kubelet that refuses swap", refusal))
}

// rollsOut replaces the probed pod, which keeps the function's history if an agent runs.
func (w kubeWorld) rollsOut() {
	old := w.probedPod()
	before, running, _ := w.lookUp(probed)
	w.kubectl("rollout", "restart", "deployment/probed")
	w.must(want(w.probedPod() != old, "a new pod", old))
	w.text(w.curl("10.96.0.80")())
	if running {
		w.await(probed, "to keep its history", func(f api.Function) bool { return f.Invocations > before.Invocations })
	}
}
