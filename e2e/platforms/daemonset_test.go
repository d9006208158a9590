//go:build platforms

package platforms

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/readme"
)

const chart = "../../deploy/chart"

func TestKubeletWithTheChart(t *testing.T) {
	dir := scratch(t)
	w := startCluster(world{T: t}, dir, dir)
	w.join(dir, "")
	w.kubectl("apply", "--filename", "testdata/probed.yaml")
	w.quickStart(dir)
	w.installDaemonSet("override_swap_limit = true")
	w.probedPod()
	w.countsExactly(probed, w.curl("10.96.0.80"))
	w.chartTakesOver(dir)
	w.kubectl("delete", "--timeout=5m", "--cascade=foreground", "--all", "deployments")
}

// installDaemonSet applies the shipped manifest with further settings, and watches its agent from then on.
func (w *kubeWorld) installDaemonSet(settings string) {
	manifest, err := os.ReadFile("../../deploy/kubernetes.yaml")
	w.must(err)
	const place = "config.toml: |"
	added := strings.ReplaceAll("\n"+eager+settings, "\n", "\n    ")
	w.text(w.cluster.Kubectl(strings.Replace(string(manifest), place, place+added, 1), "apply", "--filename", "-"))
	w.kubectl("rollout", "status", "--timeout=15m", "--namespace=spes", "daemonset/spes")
	w.watchThePodsAgent()
}

func (w *kubeWorld) watchThePodsAgent() {
	shell := w.shell
	w.status = func() (status api.Status, err error) {
		answer, err := shell("curl --silent --show-error --noproxy '*' --unix-socket /run/spes/spes.sock http://spes/v1/status")
		if err != nil {
			return status, err
		}
		err = json.Unmarshal([]byte(answer), &status)
		return status, err
	}
}

// monitorKind stands for the Prometheus Operator's, of which only the name matters to the API server.
const monitorKind = `apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata: {name: servicemonitors.monitoring.coreos.com}
spec:
  group: monitoring.coreos.com
  scope: Namespaced
  names: {kind: ServiceMonitor, plural: servicemonitors}
  versions: [{name: v1, served: true, storage: true, schema: {openAPIV3Schema: {type: object, x-kubernetes-preserve-unknown-fields: true}}}]
`

// chartTakesOver replaces the manifest's agent with the chart's, upgrades that, and removes it.
func (w kubeWorld) chartTakesOver(dir string) {
	inSpes := func(args ...string) string { return w.kubectl(append(args, "--namespace=spes")...) }
	helm := func(args ...string) (string, error) {
		return w.cluster.Helm(append(args, "--namespace=spes", "--wait", "--timeout=5m")...)
	}
	upgrade := func(values ...string) {
		w.text(helm(append([]string{"upgrade", "spes", chart, "--reuse-values"}, values...)...))
		inSpes("rollout", "status", "--timeout=5m", "daemonset/spes")
	}
	calls := w.hibernated(probed).Invocations
	inSpes("delete", "--timeout=5m", "--cascade=foreground", "daemonset/spes", "service/spes", "configmap/spes")
	_, err := helm("install", "spes", chart, "--set=gosip.enabled=true")
	w.must(want(err != nil && strings.Contains(err.Error(), "gosip"), "a misspelt value named", err))
	w.text(helm("install", "spes", chart, "--set-literal=config="+eager+"override_swap_limit = true"))
	w.must(want(w.hibernated(probed).Invocations == calls, "the history of the manifest's agent", w.hibernated(probed)))

	w.text(w.cluster.Kubectl(monitorKind, "apply", "--filename", "-"))
	w.kubectl("wait", "--for=condition=Established", "crd", "--all")
	upgrade("--set=gossip.enabled=true,serviceMonitor.enabled=true")
	key := inSpes("get", "secret/spes-gossip", "--output=go-template={{.data.key | base64decode}}")
	w.gossips(dir, key)
	w.countsExactly(probed, w.curl("10.96.0.80"))
	// These are the steps by which Prometheus finds what to scrape.
	name, port, _ := strings.Cut(inSpes("get", "servicemonitor/spes", `--output=jsonpath={.spec.selector.matchLabels.app\.kubernetes\.io/name} {.spec.endpoints[0].port}`), " ")
	target := inSpes("get", "endpointslices", "--selector=app.kubernetes.io/name="+name, `--output=jsonpath={..addresses[0]}:{..ports[?(@.name=="`+port+`")].port}`)
	w.must(want(strings.Contains(w.text(w.curl(target+"/metrics")()), probed), "metrics of "+probed, target))

	upgrade("--set-string=nodeSelector.functions=yes")
	w.eventually(func() error {
		pods := inSpes("get", "pods", "--output=name")
		return want(pods == "", "no agent on a node without the label", pods)
	})
	w.equal(inSpes("get", "secret/spes-gossip", "--output=go-template={{.data.key | base64decode}}"), key, "the key after an upgrade")
	w.text(helm("uninstall", "spes"))
	w.awaitNothingOfTheChart("daemonsets,services,configmaps,secrets,servicemonitors")
	w.text(w.curl("10.96.0.80")())
}

// awaitNothingOfTheChart is needed because helm returns while objects are still being deleted.
func (w kubeWorld) awaitNothingOfTheChart(kinds string) {
	w.eventually(func() error {
		left := w.kubectl("get", kinds, "--namespace=spes", "--output=name")
		return want(left == "", "nothing left", left)
	})
}

// quickStart types the README's commands, and undoes them. Their registry is on the rig's loopback.
func (w kubeWorld) quickStart(dir string) {
	const name = "registry.example.org"
	for file, text := range map[string]string{
		"hosts":         "127.0.0.1 localhost " + name,
		"registry.yaml": fmt.Sprintf("{version: 0.1, storage: {filesystem: {rootdirectory: %s/registry}}, http: {addr: '127.0.0.1:80'}}", dir),
	} {
		w.must(os.WriteFile(filepath.Join(dir, file), []byte(text+"\n"), 0o644))
	}
	w.sh(fmt.Sprintf(`mount --bind %[1]s/hosts /etc/hosts; mkdir -p %[1]s/node/hosts.d/%[2]s; echo 'server = "http://127.0.0.1"' >%[1]s/node/hosts.d/%[2]s/hosts.toml`, dir, name))
	registry, err := node.StartDaemon(dir, "/usr/bin/docker-registry", "serve", filepath.Join(dir, "registry.yaml"))
	w.must(err)
	w.Cleanup(registry.Stop)
	push := readme.Command(w, "make push")
	push.Env = append(os.Environ(), "PUSH_FLAGS=--dest-tls-verify=false", "no_proxy=*", "NO_PROXY=*", "DIST="+filepath.Join(dir, "dist"))
	w.text(node.Output(push))

	w.kubectl("create", "deployment", "hello", "--image="+strings.TrimSuffix(node.FunctionImage, "latest")+"1")
	w.kubectl("patch", "deployment/hello", "--patch", `{"spec":{"template":{"spec":{"containers":[{"name":"function","image":"`+node.FunctionImage+`","imagePullPolicy":"Never"}]}}}}`)
	for _, start := range []string{"helm install", "kubectl patch"} {
		w.text(node.Output(w.cluster.Command(readme.Command(w, start))))
	}
	w.kubectl("rollout", "status", "--timeout=5m", "--namespace=spes", "daemonset/spes")
	w.watchThePodsAgent()
	w.await("default/hello", "managed", func(f api.Function) bool { return f.Replicas == 1 })
	w.text(w.cluster.Helm("uninstall", "spes", "--namespace=spes", "--wait", "--cascade=foreground"))
	w.awaitNothingOfTheChart("daemonsets,services,configmaps,pods")
	// A history keeps its slot length, and the agents that follow have a shorter one.
	w.sh("rm -r /var/lib/spes")
}

// gossips has a second agent join the pod's. The cluster has no DNS, so the pod's agent must start with a
// seed that does not resolve, and the second is given the address that the Service's name would have.
func (w kubeWorld) gossips(dir, keyText string) {
	key := filepath.Join(dir, "gossip.key")
	w.must(os.WriteFile(key, []byte(keyText), 0o600))
	address := w.kubectl("--namespace=spes", "get", "pods", "--output=jsonpath={.items[0].status.podIP}")
	w.eventually(func() error {
		listed := w.kubectl("--namespace=spes", "get", "endpointslices", "--output=jsonpath={.items[*].endpoints[*].addresses[*]}")
		return want(listed == address, "the Service to list "+address, listed)
	})

	peer, err := node.NewAgent(w.TempDir(), eager)
	w.must(err)
	peer.Args = []string{"--containerd", filepath.Join(dir, "none.sock"), "--node-name", "other", "--gossip-key-file", key, "--join", address}
	w.must(peer.Start())
	defer func() { w.must(peer.Stop(syscall.SIGTERM)) }()
	w.eventually(func() error {
		status, err := w.status()
		if err != nil {
			return err
		}
		return want(status.Gossip != nil && status.Gossip.PeersAlive == 1, "a peer", status.Gossip)
	})
	peers := w.text(peer.Command("peers"))
	w.must(want(strings.Contains(peers, "node ") && strings.Contains(peers, address), "the pod's agent, by its node's name", peers))
}
