//go:build platforms

package platforms

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/readme"
)

func TestNerdctl(t *testing.T) {
	dir := scratch(t)
	w, agent := startAgent(t, dir, "")
	containerd, err := node.StartContainerd(dir)
	w.must(err)
	t.Cleanup(containerd.Stop)
	command := func(args ...string) (string, error) {
		return node.Output(exec.Command(node.Tool("nerdctl", "nerdctl"), append([]string{
			"--address=/run/containerd/containerd.sock", "--namespace=default", "--cgroup-manager=cgroupfs",
			"--cni-path=/usr/lib/cni", "--cni-netconfpath=" + filepath.Join(dir, "cni"),
		}, args...)...))
	}
	nerdctl := func(args ...string) string {
		w.Helper()
		return w.text(command(args...))
	}
	listening := func() {
		w.eventually(func() error {
			sockets := nerdctl("exec", "web", "/bin/busybox", "netstat", "-ltn")
			return want(strings.Contains(sockets, ":8080"), "a listener", sockets)
		})
	}
	nerdctl("load", "--input", w.text(node.WriteFunctionImage(dir)))
	nerdctl("run", "--detach", "--name=web", "--label=spes.enable=true", "--publish=8020:8080", "--pull=never",
		"--health-cmd=/bin/busybox wget -qO- http://127.0.0.1:8080", "--health-interval=2s",
		"--cgroup-parent="+node.Cgroup(), "--security-opt=apparmor=unconfined", node.FunctionImage, "-heap", heapMiB)
	t.Cleanup(func() { nerdctl("rm", "--force", "web") })
	listening()

	const id = "default/web"
	call := post("http://127.0.0.1:8020")
	// nerdctl leaves the timing of its health checks to systemd, for which this stands in.
	ctx, stopChecks := context.WithCancel(t.Context())
	var checks errgroup.Group
	checks.Go(func() (err error) {
		for tick := time.Tick(2 * time.Second); err == nil && ctx.Err() == nil; <-tick {
			_, err = command("container", "healthcheck", "web")
		}
		return err
	})
	defer stopChecks()
	w.shrinks(id)
	w.countsExactly(id, call, call)
	w.shrinks(id)
	stopChecks()
	w.must(checks.Wait())
	w.equal(nerdctl("inspect", "--format={{.State.Health.Status}} {{.State.Health.FailingStreak}} {{.RestartCount}}", "web"), "healthy 0 0", "its health")
	w.sleepsThrough(id, func() {
		nerdctl("container", "prune", "--force")
		w.equal(nerdctl("inspect", "--format={{.State.Status}}", "web"), "running", "its state")
		w.equal(nerdctl("logs", "web"), "started", "its log")
		listening()
	})
	w.neverStops(agent, id, "nerdctl")

	nerdctl("stop", "--time=300", "web")
	w.equal(nerdctl("inspect", "--format={{.State.Status}} {{.State.ExitCode}}", "web"), "exited 0", "its end")
	nerdctl("start", "web")
	listening()
	w.countsExactly(id, call)

	settings := filepath.Join(dir, "nerdctl.toml")
	w.must(os.WriteFile(settings, fmt.Appendf(nil, "cgroup_manager = 'cgroupfs'\ncni_path = '/usr/lib/cni'\ncni_netconfpath = %q", filepath.Join(dir, "cni")), 0o600))
	quickStart := withImage(readme.Command(t, "sudo nerdctl run"))
	quickStart.Env = append(os.Environ(), "NERDCTL_TOML="+settings, "PATH="+node.Tool("nerdctl")+":"+os.Getenv("PATH"))
	container := w.text(node.Output(quickStart))
	t.Cleanup(func() { nerdctl("rm", "--force", container) })
	w.countsExactly("default/"+nerdctl("inspect", "--format={{.Name}}", container), post("http://127.0.0.1:8080"))
}
