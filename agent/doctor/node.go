package doctor

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/cluster"
	"github.com/spes/spes/probes"
)

const (
	patience = 10 * time.Second
	// leastFree leaves room for a large store, and for a copy of it after damage.
	leastFree = 64 << 20
	// namesShown keeps a finding to a line on a node with many functions.
	namesShown = 5
)

func checkContainerd(ctx context.Context, socket string) (containerd finding, functions []finding) {
	unreachable := func(err error) (finding, []finding) {
		return finding{gradeFail, err.Error(), "no function is found, evicted or started again",
			"start containerd, or name its socket with --containerd"}, nil
	}
	client, err := probes.Connect(socket)
	if err != nil {
		return unreachable(err)
	}
	defer client.Close()
	all, err := client.List(ctx)
	if err != nil {
		return unreachable(err)
	}
	return good("it answers on %s, and has %d containers", socket, len(all)), checkFunctions(ctx, client, all)
}

func checkFunctions(ctx context.Context, client *probes.Containerd, all map[probes.Ref]map[string]string) (findings []finding) {
	var managed int
	var limited, unusable []string
	for ref, labels := range all {
		if !lifecycle.Manages(ref, labels) {
			continue
		}
		managed++
		container, err := client.Inspect(ctx, ref)
		var isLimited bool
		if err == nil && container.Status == probes.TaskRunning {
			isLimited, err = lifecycle.SwapLimited(container.PID)
		}
		if err != nil {
			unusable = append(unusable, fmt.Sprintf("%s (%v)", ref, err))
		} else if isLimited {
			limited = append(limited, ref.String())
		}
	}
	if managed == 0 {
		return []finding{{gradeWarn, "no container is selected", "the agent has nothing to do",
			"deploy to faasd, or label containers spes.enable=true"}}
	}
	if unusable != nil {
		findings = append(findings, finding{gradeWarn, "no usable cgroup: " + some(unusable), "these are never evicted",
			"run them with runc 1.1 or later, each in a cgroup of its own"})
	}
	if limited != nil {
		findings = append(findings, finding{gradeWarn, "memory.swap.max is below the heap of " + some(limited),
			"their heaps stay in RAM while they hibernate",
			"raise their swap limit (--memory-swap, or linux.resources.memory.swap), or label them spes.evict=stop"})
	}
	if findings == nil {
		return []finding{good("%d selected, and none has a swap limit in its way", managed)}
	}
	return findings
}

func some(names []string) string {
	slices.Sort(names)
	if len(names) > namesShown {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:namesShown], ", "), len(names)-namesShown)
	}
	return strings.Join(names, ", ")
}

// checkState does not open the store, since its lock would keep an agent from starting.
func checkState(dir string) finding {
	nearest := dir
	info, err := os.Stat(nearest)
	for errors.Is(err, fs.ErrNotExist) && nearest != filepath.Dir(nearest) {
		nearest = filepath.Dir(nearest)
		info, err = os.Stat(nearest)
	}
	var disk unix.Statfs_t
	if err == nil && !info.IsDir() {
		err = syscall.ENOTDIR
	}
	if err == nil {
		err = errors.Join(unix.Access(nearest, unix.W_OK), unix.Statfs(nearest, &disk))
	}
	if err != nil {
		return finding{gradeFail, fmt.Sprintf("%s: %v", dir, err), "the agent cannot keep a history",
			"make it a writable directory, or name another with --state-dir"}
	}
	free := int64(disk.Bavail) * disk.Bsize
	damaged, _ := fs.Glob(os.DirFS(dir), "spes.db.damaged.*")
	switch {
	case free < leastFree:
		return finding{gradeWarn, fmt.Sprintf("%s has only %s free", dir, size(free)),
			"once the disk is full, new history is lost at a restart", "free some space"}
	case nearest == dir && info.Mode().Perm()&0o022 != 0:
		return finding{gradeWarn, dir + " is writable by other users", "they can replace the history", "chmod 700 it"}
	case damaged != nil:
		return finding{gradeWarn, fmt.Sprintf("%s holds %s", dir, some(damaged)),
			"the store has been damaged before, and some history may be missing", "check the disk, and then delete those files"}
	case disk.Type == unix.TMPFS_MAGIC:
		return finding{gradeWarn, dir + " is on tmpfs", "the history is lost at every reboot", "put --state-dir on a disk"}
	}
	return good("%s is writable, with %s free", dir, size(free))
}

// checkGossip starts a node with the configured keys, alone and on loopback.
func checkGossip(settings config.Gossip) finding {
	if settings.Bind == "" && len(settings.Join) == 0 && settings.KeyFile == "" {
		return good("it is off")
	}
	node, err := cluster.Start(cluster.Config{
		Name: "doctor", Bind: "127.0.0.1:0", KeyFile: settings.KeyFile, Slot: time.Minute, Log: slog.New(slog.DiscardHandler),
	}, nil)
	if err == nil {
		err = node.Close()
	}
	if err != nil {
		return finding{gradeFail, err.Error(), "this node cannot join a cluster",
			"give every node the same key from spes keygen, in a file of mode 600 that gossip.key_file names"}
	}
	return good("the key in %s is usable", settings.KeyFile)
}

func checkAgent(ctx context.Context, socket string) []finding {
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	status, err := api.NewClient(socket).Status(ctx)
	switch {
	case errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ECONNREFUSED):
		return []finding{{gradeWarn, "none is running on " + socket, "nothing is learned or evicted, and no sleeper is woken",
			"systemctl enable --now spes; or spes release, if an agent run by hand was killed"}}
	case err == nil && !status.Health.WakePathAlive:
		err = errors.New("its wake path has stalled")
	}
	if err != nil {
		return []finding{{gradeFail, err.Error(), "callers of sleeping functions may be waiting", "systemctl restart spes"}}
	}
	findings := []finding{good("%s is running, with %d functions", status.Version, len(status.Functions))}
	// The checks above cover the other kinds.
	advice := map[api.WarningKind][2]string{
		api.WarnStore:  {"some history is missing, or will be after a restart", "check the disk under the state directory"},
		api.WarnProbes: {"the agent sees less than it could", "if eBPF is ok above, take back any restriction added to the unit"},
		api.WarnGossip: {"the nodes share less than they could", "see spes peers"},
	}
	for _, warning := range status.Warnings {
		if said, ok := advice[warning.Kind]; ok {
			findings = append(findings, finding{gradeWarn, warning.Message, said[0], said[1]})
		}
	}
	return findings
}
