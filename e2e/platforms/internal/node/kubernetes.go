package node

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	_ "embed"
	"encoding/pem"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
)

// Address is the Kubernetes node's, on this machine as in the virtual one.
const Address = "10.0.2.15"

//go:embed join.sh
var joinScript string

// Shell runs a script on a node as root, stops at its first failure, and returns what it printed.
type Shell func(script string) (string, error)

// Cluster is a control plane on the rig's loopback.
type Cluster struct {
	dir     string
	daemons []*Daemon
}

func kubeconfig(server string) string {
	return fmt.Sprintf(`{"apiVersion": "v1", "kind": "Config", "current-context": "test", "users": [{"name": "test", "user": {"token": "test"}}],
"clusters": [{"name": "test", "cluster": {"server": "https://%s:6443", "insecure-skip-tls-verify": true}}],
"contexts": [{"name": "test", "context": {"cluster": "test", "user": "test"}}]}`, server)
}

// StartCluster returns once the API server answers.
func StartCluster(dir string) (*Cluster, error) {
	c := &Cluster{dir: dir}
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return nil, err
	}
	encoded, err := x509.MarshalECPrivateKey(key)
	keyFile, tokens, config := filepath.Join(dir, "accounts.key"), filepath.Join(dir, "tokens"), filepath.Join(dir, "admin.json")
	err = errors.Join(err, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: encoded}), 0o600),
		os.WriteFile(tokens, []byte("test,test,test,system:masters\n"), 0o600), os.WriteFile(config, []byte(kubeconfig("127.0.0.1")), 0o600),
		c.start(Tool("etcd", "etcd"), "--data-dir=/var/lib/etcd"),
		c.start(Tool("control-plane", "kube-apiserver"), "--etcd-servers=http://127.0.0.1:2379", "--cert-dir="+dir, "--token-auth-file="+tokens,
			"--service-account-key-file="+keyFile, "--service-account-signing-key-file="+keyFile, "--service-account-issuer=https://test",
			"--bind-address=127.0.0.1", "--advertise-address=10.0.2.2", "--endpoint-reconciler-type=none", "--service-cluster-ip-range=10.96.0.0/24",
			"--disable-admission-plugins=ServiceAccount,TaintNodesByCondition"))
	if err != nil {
		return nil, err
	}
	err = c.daemons[1].Await(func() error {
		_, err := c.Kubectl("", "get", "namespace", "default")
		return err
	})
	common := []string{"--kubeconfig=" + config, "--leader-elect=false", "--secure-port=0"}
	return c, errors.Join(err, c.start(Tool("control-plane", "kube-scheduler"), common...),
		c.start(Tool("control-plane", "kube-controller-manager"), append(common, "--controllers=deployment,replicaset,daemonset,endpointslice,garbagecollector,disruption")...))
}

func (c *Cluster) start(program string, args ...string) error {
	daemon, err := StartDaemon(c.dir, program, args...)
	if err == nil {
		c.daemons = append(c.daemons, daemon)
	}
	return err
}

// Stop ends the control plane.
func (c *Cluster) Stop() {
	for _, daemon := range slices.Backward(c.daemons) {
		_ = daemon.command.Process.Kill()
		daemon.Stop()
	}
}

// Kubectl runs kubectl with input on its standard input.
func (c *Cluster) Kubectl(input string, args ...string) (string, error) {
	return c.client("kubectl", input, args)
}

// Helm runs helm.
func (c *Cluster) Helm(args ...string) (string, error) { return c.client("helm", "", args) }

func (c *Cluster) client(program, input string, args []string) (string, error) {
	command := c.Command(exec.Command(Tool("control-plane", program), args...))
	command.Stdin = strings.NewReader(input)
	return Output(command)
}

// Command gives a command the cluster, and its clients on the PATH.
func (c *Cluster) Command(command *exec.Cmd) *exec.Cmd {
	command.Env = []string{"KUBECONFIG=" + filepath.Join(c.dir, "admin.json"), "HOME=" + c.dir, "PATH=" + Tool("control-plane") + ":" + os.Getenv("PATH")}
	return command
}

func shellHere(script string) (string, error) { return Output(exec.Command("bash", "-ec", script)) }

// JoinHere makes the rig itself a node, with the images that dir holds as *.tar and further settings for its
// kubelet. Its logs are in dir/node.
func JoinHere(dir, settings string) (Shell, error) {
	return shellHere, join(dir, "node", Cgroup(), fmt.Sprintf("settings='%s'\n", settings)+
		"ip link add eth0 up type bridge; ip address add $address/24 dev eth0; ip route add default dev eth0")
}

// JoinSpare adds a second node beside that one. No agent finds its containerd.
func JoinSpare(dir string) error {
	return join(dir, "spare", Cgroup()+"/spare", "socket=/run/spare/containerd.sock network=1")
}

func join(dir, name, cgroup, more string) error {
	_, err := shellHere(fmt.Sprintf("name=%[2]s dir=%[1]s/%[2]s images='%[1]s/*.tar' tools=%[3]s kubeconfig='%s' address=%s driver=cgroupfs cgroup=%s\n%s\n%s",
		dir, name, Tool(), kubeconfig("127.0.0.1"), Address, cgroup, more, joinScript))
	return err
}
