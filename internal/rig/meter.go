package rig

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The cgroups of a metered node beside those of its functions. Shims stay in containerd's.
const (
	containerdPart = "containerd"
	agentPart      = "agent"
)

const cgroupRoot = "/sys/fs/cgroup"

func hybrid() bool {
	_, err := os.Stat(cgroupRoot + "/unified/cgroup.procs")
	return err == nil
}

// controllerDir is where a controller keeps a cgroup's files.
func controllerDir(controller, cgroup string) string {
	if hybrid() {
		return filepath.Join(cgroupRoot, controller, cgroup)
	}
	return filepath.Join(cgroupRoot, cgroup)
}

func unifiedDir(cgroup string) string { return controllerDir("unified", cgroup) }

func (n *Node) cgroup() string { return filepath.Join(cgroupParent(), filepath.Base(n.Dir)) }

// column reads a number from a file of one line. What is missing is 0.
func column(path string, at int) (value int64) {
	content, _ := os.ReadFile(path)
	if columns := strings.Fields(string(content)); at < len(columns) {
		value, _ = strconv.ParseInt(columns[at], 10, 64)
	}
	return value
}

// keyed reads the number after a key. What is missing is 0.
func keyed(path, key string) (value int64) {
	content, _ := os.ReadFile(path)
	if _, rest, found := strings.Cut("\n"+strings.ReplaceAll(string(content), "\t", " "), "\n"+key+" "); found {
		_, _ = fmt.Sscan(rest, &value)
	}
	return value
}

func charged(cgroup string) int64 {
	dir := controllerDir("memory", cgroup)
	return column(dir+"/memory.usage_in_bytes", 0) + column(dir+"/memory.current", 0)
}

func cpuUsed(cgroup string) time.Duration {
	return time.Duration(keyed(unifiedDir(cgroup)+"/cpu.stat", "usage_usec")) * time.Microsecond
}

// StartMeteredNode starts a node whose containerd, shims, agent and functions are all under one
// cgroup, so that no page can leave the count by being charged to another of them.
func StartMeteredNode() (*Node, error) { return startNode("", true) }

// partDirs are a daemon's cgroup in each hierarchy that the meter uses.
func (n *Node) partDirs(part string) []string {
	cgroup := filepath.Join(n.cgroup(), part)
	return []string{unifiedDir(cgroup), controllerDir("memory", cgroup), controllerDir("blkio", cgroup)}
}

func (n *Node) prepareMeter() error {
	for _, dir := range append(n.partDirs(containerdPart), n.partDirs(agentPart)...) {
		if err := os.MkdirAll(dir, 0o755); err != nil {
			return err
		}
	}
	if !hybrid() {
		for _, parent := range []string{"/", cgroupParent(), n.cgroup()} {
			if err := os.WriteFile(unifiedDir(parent)+"/cgroup.subtree_control", []byte("+memory +io"), 0); err != nil {
				return err
			}
		}
		// The unit has the same setting.
		if err := os.WriteFile(unifiedDir(filepath.Join(n.cgroup(), agentPart))+"/memory.swap.max", []byte("0"), 0); err != nil {
			return err
		}
	}
	// The node runs copies, because the originals are cached at someone else's charge.
	shim, err := exec.LookPath("containerd-shim-runc-v2")
	if err != nil {
		return err
	}
	return errors.Join(Run("cp", shim, Binary(), n.Dir), n.DropCaches())
}

func (n *Node) agentBinary() string {
	if n.metered {
		return filepath.Join(n.Dir, "spes")
	}
	return Binary()
}

// command prepares a daemon, which on a metered node joins its cgroup before it starts.
func (n *Node) command(part string, words ...string) *exec.Cmd {
	if n.metered {
		const join = `for dir in "$1" "$2" "$3"; do echo 0 >"$dir/cgroup.procs" || exit; done; shift 3; exec "$@"`
		words = slices.Concat([]string{"sh", "-c", join, "sh"}, n.partDirs(part), words)
	}
	return exec.Command(words[0], words[1:]...)
}

// DropCaches takes the node's files out of the page cache, as after a boot, but for what is mapped.
func (n *Node) DropCaches() error {
	return filepath.WalkDir(n.Dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil
		}
		file, err := os.Open(path)
		if err != nil {
			return nil
		}
		defer file.Close()
		const writeAndWait = unix.SYNC_FILE_RANGE_WAIT_BEFORE | unix.SYNC_FILE_RANGE_WRITE | unix.SYNC_FILE_RANGE_WAIT_AFTER
		return errors.Join(unix.SyncFileRange(int(file.Fd()), 0, 0, writeAndWait), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED))
	})
}

// Usage is a metered node's RAM in bytes, by the kernel's count. Each cgroup's figure includes its
// page cache, swap cache and kernel memory.
type Usage struct {
	// Containerd includes the shims.
	Functions, Containerd, Agent int64
	// Compressed is the run's zram, and zswap where no cgroup is charged for it.
	Compressed int64
}

// Total is all of it.
func (u Usage) Total() int64 { return u.Functions + u.Containerd + u.Agent + u.Compressed }

// Usage measures a metered node now.
func (n *Node) Usage() Usage {
	usage := Usage{Containerd: charged(n.cgroup() + "/" + containerdPart), Agent: charged(n.cgroup() + "/" + agentPart)}
	usage.Functions = charged(n.cgroup()) - usage.Containerd - usage.Agent
	if device, err := os.Readlink(swapPath()); err == nil {
		usage.Compressed = column(filepath.Join("/sys/block", filepath.Base(device), "mm_stat"), 2)
	}
	if hybrid() {
		usage.Compressed += keyed("/proc/meminfo", "Zswap:") << 10
	}
	return usage
}

// DaemonCPU returns the time used so far on a metered node by containerd with its shims, and by agents.
func (n *Node) DaemonCPU() (containerd, agent time.Duration) {
	return cpuUsed(n.cgroup() + "/" + containerdPart), cpuUsed(n.cgroup() + "/" + agentPart)
}

// CPU returns the time that its task has used.
func (f *Function) CPU() time.Duration { return cpuUsed(f.cgroup()) }

// Stalled returns the time for which some of its task has waited for memory.
func (f *Function) Stalled() time.Duration {
	pressure, _ := os.ReadFile(f.Cgroup() + "/memory.pressure")
	_, total, _ := strings.Cut(string(pressure), "total=")
	var micros int64
	_, _ = fmt.Sscan(total, &micros)
	return time.Duration(micros) * time.Microsecond
}

// Code returns the bytes of files that its largest process maps, whoever is charged for them.
func (f *Function) Code() (bytes int64) {
	pids, _ := os.ReadFile(f.Cgroup() + "/cgroup.procs")
	for pid := range strings.FieldsSeq(string(pids)) {
		bytes = max(bytes, keyed("/proc/"+pid+"/status", "RssFile:")<<10)
	}
	return bytes
}

// Mapped returns the bytes of anonymous memory that its processes have in RAM and in swap.
func (f *Function) Mapped() (resident, swapped int64) {
	pids, _ := os.ReadFile(f.Cgroup() + "/cgroup.procs")
	for pid := range strings.FieldsSeq(string(pids)) {
		resident += keyed("/proc/"+pid+"/smaps_rollup", "Anonymous:") << 10
		swapped += keyed("/proc/"+pid+"/smaps_rollup", "Swap:") << 10
	}
	return resident, swapped
}

// SwapWritten returns the bytes that the whole machine has written to swap since its boot.
func SwapWritten() int64 { return keyed("/proc/vmstat", "pswpout") * int64(os.Getpagesize()) }
