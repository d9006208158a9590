//go:build twins

package twins

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/containerd/containerd/v2/core/containers"
	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/spes/spes/e2e/internal/software"
	"github.com/spes/spes/internal/rig"
)

// staysWhole orders a sleep that can free no heap, and wants nothing written and the cause named.
func (p *pair) staysWhole(cause string) {
	p.Helper()
	settle()
	// The agent may refuse, or free the files alone.
	_, err := p.agent.Evict(p.Context(), p.managed.String(), false)
	p.Log("evict:", err)
	settle()
	p.atMost("in swap", p.managed.Counts().Swap, 0)
	// A shim's heap is not the function's, and may go.
	p.atMost("written by the agent", p.status().Swap.WrittenBytes, procSum(p.helpers(p.managed), "status", "RssAnon", "VmSwap")+4*mib)
	p.says(cause)
}

func (w *world) kernelIsAtLeast(major, minor int) bool {
	w.Helper()
	release, err := os.ReadFile("/proc/sys/kernel/osrelease")
	w.must(err)
	var has [2]int
	_, err = fmt.Sscanf(string(release), "%d.%d", &has[0], &has[1])
	w.must(err)
	return has[0] > major || has[0] == major && has[1] >= minor
}

// On cgroup v2 swappiness is the machine's, so only a disposable one is given a 0.
func TestSwappinessZero(t *testing.T) {
	w := newWorld(t)
	spec := software.Holder("heap:64")
	spec.OCI = append(spec.OCI, func(_ context.Context, _ oci.Client, _ *containers.Container, spec *oci.Spec) error {
		spec.Linux.Resources.Memory = &specs.LinuxMemory{Swappiness: new(uint64)}
		return nil
	})
	p := w.deploy("unswappy", spec)
	control := "/proc/sys/vm/swappiness"
	if rig.CgroupV1() {
		control = p.managed.MemoryCgroup() + "/memory.swappiness"
	} else if *disposable {
		usual := strconv.Itoa(numbersIn(control)[0])
		w.must(os.WriteFile(control, []byte("0"), 0))
		w.Cleanup(func() { w.must(os.WriteFile(control, []byte(usual), 0)) })
	}
	swappiness := numbersIn(control)[0]
	w.manage(byHand)
	p.call(post("/read"))
	if rig.CgroupV1() || swappiness > 0 || w.kernelIsAtLeast(6, 11) {
		p.sleeps()
	} else {
		p.staysWhole("swappiness")
	}
	after := numbersIn(control)[0]
	w.judge(after == swappiness, "its swappiness was %d, and is %d", swappiness, after)
	p.call(post("/read"))
}

func memcached(commands string) caller {
	return func(f *rig.Function) (string, error) {
		connection, err := net.DialTimeout("tcp", f.Address(), patience())
		if err != nil {
			return "", err
		}
		defer connection.Close()
		_ = connection.SetDeadline(time.Now().Add(patience()))
		if _, err := io.WriteString(connection, commands+"quit\r\n"); err != nil {
			return "", err
		}
		answer, err := io.ReadAll(connection)
		return string(answer), err
	}
}

func TestLockedMemcachedIsLeftAndExplained(t *testing.T) {
	t.Parallel()
	const items, itemBytes = 100, 100_000
	var sets, gets strings.Builder
	for key := range items {
		fmt.Fprintf(&sets, "set %d 0 0 %d\r\n%s\r\n", key, itemBytes, strings.Repeat(fmt.Sprintf("%04d", key), itemBytes/4))
		fmt.Fprintf(&gets, "get %d\r\n", key)
	}
	p := newWorld(t).deploy("memcached", software.LockedMemcached())
	p.call(memcached(sets.String()))
	p.atLeast("locked", procSum(p.processes(p.managed), "status", "VmLck"), items*itemBytes)
	p.manage(byHand)
	p.staysWhole("locked")
	p.atLeast("its data", int64(len(p.ask(p.managed, memcached(gets.String())))), items*itemBytes)
	p.call(memcached(gets.String()))
}
