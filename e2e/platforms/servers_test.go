//go:build platforms

package platforms

import (
	"encoding/json"
	"flag"
	"fmt"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/rig"
)

var watch = flag.Duration("watch", 2*time.Minute, "how long to measure each sleeper that has a health check")

// runtimeLeeway is for what compilers and collectors keep, which takes Java and Node.js to about a quarter.
const runtimeLeeway = 10

func (w world) writeServers(dir string) []node.Server {
	servers, err := node.WriteServers(dir)
	w.must(err)
	return servers
}

// sleepsAndServes checks a function with a health check, which the agent has seen start and nobody has called.
func (w world) sleepsAndServes(id string, call func() (string, error)) {
	w.Helper()
	w.shrinks(id)
	w.sleepsThrough(id, func() { w.staysSmall(id) })
	w.equal(fmt.Sprint(w.hibernated(id).Invocations), "0", "the calls of "+id)
	w.countsExactly(id, call, call)
	w.shrinks(id)
}

// staysSmall follows a sleeper through its health checks, and judges the mean of the whole watch.
func (w world) staysSmall(id string) {
	w.Helper()
	var shares []float64
	var sum float64
	for end := time.Now().Add(*watch); time.Now().Before(end); time.Sleep(700 * time.Millisecond) {
		f := w.hibernated(id)
		share := 100 * float64(f.MemoryBytes) / float64(f.WarmMemoryBytes)
		shares, sum = append(shares, share), sum+share
	}
	slices.Sort(shares)
	mean := sum / float64(len(shares))
	w.Logf("over %v, %s holds %.0f%% on average, %.0f%% at the median and %.0f%% at most", *watch, id, mean, shares[len(shares)/2], slices.Max(shares))
	w.must(want(mean <= float64(25+w.leeway), id+" small on average", mean))
}

// eachServer runs a test for each of the servers, side by side.
func eachServer(t *testing.T, servers []node.Server, test func(t *testing.T, port string, server node.Server)) {
	tests := map[string]func(*testing.T){}
	for at, server := range servers {
		tests[server.Name] = func(t *testing.T) { test(t, strconv.Itoa(8100+at), server) }
	}
	sideBySide(t, tests)
}

func (w dockerWorld) loadServers(dir string) []node.Server {
	servers := w.writeServers(dir)
	for _, server := range servers {
		w.docker("load", "--input", server.Archive)
	}
	node.Uncache(filepath.Join(dir, "docker"))
	return servers
}

func (w dockerWorld) serverSleeps(port string, server node.Server) {
	check, err := json.Marshal(append([]string{"CMD"}, server.Check...))
	w.must(err)
	w.compose(server.Name, fmt.Sprintf(`services:
  %[1]s:
    image: %[2]s
    container_name: %[1]s
    labels: {spes.enable: "true"}
    ports: ["127.0.0.1:%[3]s:8080"]
    restart: always
    healthcheck: {test: %[4]s, interval: 2s, start_period: 5m, retries: 1}
`, server.Name, server.Image, port, check))
	if w.leeway = runtimeLeeway; server.Name == string(rig.NodeJS) {
		// Its check reads most of the Node.js binary each time, so only the heap can stay out.
		w.leeway = 40
	}
	w.sleepsAndServes("docker/"+server.Name, post("http://127.0.0.1:"+port))
	w.equal(w.inspect(server.Name, "{{.State.Health.Status}} {{.RestartCount}} {{range .State.Health.Log}}{{.ExitCode}}{{end}}"), "healthy 0 00000", "its health")
	w.docker("rm", "--force", server.Name)
}

// serverPod has Kubernetes's own timeouts and thresholds. Its grace period is far longer than the tests wait.
const serverPod = `apiVersion: v1
kind: Pod
metadata: {name: NAME, labels: {spes.enable: "true"}}
spec:
  terminationGracePeriodSeconds: 3600
  containers:
    - name: server
      image: IMAGE
      imagePullPolicy: Never
      startupProbe: {httpGet: {port: 8080}, periodSeconds: 2, failureThreshold: 300}
      livenessProbe: {httpGet: {port: 8080}, periodSeconds: 2}
      readinessProbe: {httpGet: {port: 8080}, periodSeconds: 2}
`

// Faults come one at a time, so the default stands for a network disk's 2 ms.
var slowDisk = flag.Int("reads", 500, "how many times a second a real server's pod may read from disk")

// serverSleeps has probes fail for real if a page-out takes what they need.
func (w kubeWorld) serverSleeps(server node.Server) {
	const readySince = `.status.conditions[?(@.type=="Ready")]['status','lastTransitionTime']`
	w.text(w.cluster.Kubectl(strings.NewReplacer("NAME", server.Name, "IMAGE", server.Image).Replace(serverPod), "apply", "--filename", "-"))
	w.kubectl("wait", "--for=condition=Ready", "--timeout=5m", "pod/"+server.Name)
	container := strings.TrimPrefix(w.pod(server.Name, ".status.containerStatuses[0].containerID"), "containerd://")
	w.must(rig.LimitReadCount(node.Cgroup()+"/kubepods/besteffort/pod"+w.pod(server.Name, ".metadata.uid")+"/"+container, *slowDisk))
	ready := w.pod(server.Name, readySince)
	w.leeway = runtimeLeeway
	w.sleepsAndServes("default/"+server.Name, w.curl(w.pod(server.Name, ".status.podIP")+":8080"))
	w.equal(w.pod(server.Name, readySince), ready, "its readiness")
	w.equal(w.pod(server.Name, ".status.containerStatuses[0].restartCount"), "0", "its restarts")
	failed, began := w.failedProbes(server.Name), time.Now()
	w.kubectl("delete", "--timeout=5m", "pod/"+server.Name)
	w.Logf("ready %s; probes last failed at %q; deleted in %v", ready, failed, time.Since(began).Round(100*time.Millisecond))
}
