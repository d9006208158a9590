//go:build platforms

package platforms

import (
	"flag"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/rig"
)

var guest = flag.String("guest", "", "the directory that systemd/vm/build-guest made")

// TestKubernetesOnCgroupV2 has the node in the virtual machine, under systemd's cgroup driver. The
// control plane stays outside, where it needs no emulation.
func TestKubernetesOnCgroupV2(t *testing.T) {
	if *guest == "" {
		t.Fatal("this test needs -guest: run it with make test-kubernetes-vm")
	}
	// Emulation is that much slower.
	node.Patience *= 4
	dir := scratch(t)
	payload := filepath.Join(dir, "payload")
	w := startCluster(world{T: t}, dir, payload)
	w.must(rig.Run("cp", "../../systemd/spes.service", payload))
	shell, machine, err := node.JoinGuest(*guest, payload)
	if machine != nil {
		t.Cleanup(machine.Stop)
		w.shell = shell
		w.logOnFailure("/var/lib/node")
	}
	w.must(err)
	w.equal(w.sh("stat --file-system --format %T /sys/fs/cgroup"), "cgroup2fs", "the guest's cgroups")
	w.sh("install /payload/spes-linux-amd64 /usr/bin/spes")
	t.Log("the node runs Linux", w.sh("uname -r"))

	w.kubectl("apply", "--filename", "testdata/probed.yaml")
	w.installDaemonSet("")
	pod := w.probedPod()
	inCgroup := "cd /sys/fs/cgroup/kubepods.slice/*/*pod" + strings.ReplaceAll(w.pod(pod, ".metadata.uid"), "-", "_") + ".slice\n"
	limits := func() string { return w.sh(inCgroup + "cat memory.swap.max */memory.swap.max") }
	granted := limits()
	w.must(want(strings.Contains(granted, "0"), "a swap limit of 0", granted))
	w.eventually(func() error {
		status := w.sh("spes status")
		return want(strings.Contains(status, "override_swap_limit"), "status to say why nothing is freed", status)
	})
	report := w.sh("spes doctor || true")
	w.must(want(strings.Contains(report, "override_swap_limit"), "doctor to name the setting", report))
	// Only the sandbox has no limit.
	w.sh("spes evict " + probed + " || true")
	w.sh("test $(cat /sys/fs/cgroup/kubepods.slice/memory.swap.current) -lt 1000000")
	t.Log("the DaemonSet respects the swap limit")

	w.installDaemonSet("override_swap_limit = true")
	w.kubectl("delete", "--timeout=5m", "--namespace=spes", "pods", "--all")
	w.probedFunctionSleeps()
	restored := func() {
		w.eventually(func() error { return want(limits() == granted, "the limits as they were", limits()) })
	}
	// The agent is held in a page-out, so that it is sure to die with the limits raised.
	crash := func() {
		w.text(w.curl("10.96.0.80/heap")())
		w.sh(inCgroup + `agent=$(pidof spes)
			raised() { ! grep -qx 0 memory.swap.max */memory.swap.max; }
			until raised && kill -STOP $agent && raised; do kill -CONT $agent; sleep 0.1; done`)
		w.must(want(limits() != granted, "raised limits", limits()))
		w.sh("kill -KILL $(pidof spes)")
		w.text(w.curl("10.96.0.80")())
		restored()
	}
	restored()
	crash()
	w.terminatingPodStaysWarm()
	t.Log("the DaemonSet frees memory with override_swap_limit")

	w.kubectl("delete", "--timeout=5m", "--cascade=foreground", "--namespace=spes", "daemonset/spes")
	w.sh("mkdir -p /etc/spes; echo '" + eager + "override_swap_limit = true' >/etc/spes/config.toml\n" +
		"cp /payload/spes.service /etc/systemd/system; systemctl daemon-reload; systemctl start spes")
	w.text(w.curl("10.96.0.80/heap")())
	w.shrinks(probed)
	w.countsExactly(probed, w.curl("10.96.0.80"))
	crash()
	w.undisturbed(pod)
	t.Log("the systemd unit does the same")
	w.kubectl("delete", "--timeout=5m", "--cascade=foreground", "deployment/probed")
}
