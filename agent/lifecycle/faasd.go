package lifecycle

import (
	"context"
	"fmt"
	"os"
	"strconv"

	gocni "github.com/containerd/go-cni"

	"github.com/spes/spes/probes"
)

// Faasd says where faasd keeps the network that it gives to each task.
type Faasd struct {
	CNIConfig  string   `toml:"cni_config"`
	CNIPlugins []string `toml:"cni_plugins"`
}

// ownsNetwork tells whether each task of a container needs faasd's CNI ADD.
func (Faasd) ownsNetwork(c probes.Container) bool {
	return c.Namespace == faasdNamespace && !c.HostNetwork && c.Netns == ""
}

// network loads loopback first, as faasd does, so that the bridge interface is eth1.
func (f Faasd) network() (gocni.CNI, error) {
	network, err := gocni.New(gocni.WithPluginDir(f.CNIPlugins), gocni.WithInterfacePrefix("eth"))
	if err == nil {
		err = network.Load(gocni.WithLoNetwork, gocni.WithConfListFile(f.CNIConfig))
	}
	if err != nil {
		return nil, fmt.Errorf("faasd's CNI configuration %s: %w", f.CNIConfig, err)
	}
	return network, nil
}

func leaseID(ref probes.Ref, pid int) string { return ref.ID + "-" + strconv.Itoa(pid) }

func (f Faasd) attach(ctx context.Context, ref probes.Ref, pid int) error {
	network, err := f.network()
	if err == nil {
		_, err = network.Setup(ctx, leaseID(ref, pid), procPath(pid, "ns/net"))
	}
	return err
}

// detach frees a task's address. Its masquerade rules can only be found through its network
// namespace, so netns is a descriptor opened while the task ran, or nil when none was.
func (f Faasd) detach(ctx context.Context, ref probes.Ref, pid int, netns *os.File) error {
	path := ""
	if netns != nil {
		path = procPath(os.Getpid(), "fd/"+strconv.Itoa(int(netns.Fd())))
	}
	network, err := f.network()
	if err == nil {
		err = network.Remove(ctx, leaseID(ref, pid), path)
	}
	return err
}
