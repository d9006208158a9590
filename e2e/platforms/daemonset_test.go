//go:build platforms

package platforms

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/rig"
)

// installDaemonSet applies the shipped manifest with further settings, and watches its agent from then on.
func (w *kubeWorld) installDaemonSet(settings string) {
	manifest, err := os.ReadFile("../../deploy/kubernetes.yaml")
	w.must(err)
	const place = "config.toml: |"
	added := strings.ReplaceAll("\n"+eager+settings, "\n", "\n    ")
	w.text(w.cluster.Kubectl(strings.Replace(string(manifest), place, place+added, 1), "apply", "--filename", "-"))
	w.kubectl("rollout", "status", "--timeout=15m", "--namespace=spes", "daemonset/spes")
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

// gossips follows the manual. The cluster has no DNS, so the pod's agent must start with a seed that
// does not resolve, and a second agent is given the address that the Service's name would have.
func (w kubeWorld) gossips(dir string) {
	key := filepath.Join(dir, "gossip.key")
	w.sh("umask 077; " + rig.Binary() + " keygen >" + key)
	w.kubectl("--namespace=spes", "create", "secret", "generic", "spes-gossip", "--from-file=key="+key)
	w.installDaemonSet("gossip.key_file = \"/etc/spes-gossip/key\"\ngossip.join = [\"spes.spes.svc\"]")
	w.kubectl("--namespace=spes", "rollout", "restart", "daemonset")
	w.kubectl("--namespace=spes", "rollout", "status", "--timeout=15m", "daemonset/spes")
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
