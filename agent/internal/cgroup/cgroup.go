// Package cgroup finds a task's place in the cgroup tree and reads its accounts, with the memory
// controller on v1 or on v2. A group that is gone reads as empty.
package cgroup

import (
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

const mount = "/sys/fs/cgroup"

var unifiedRoot = sync.OnceValues(func() (string, error) {
	for _, root := range []string{mount, mount + "/unified"} {
		var stat unix.Statfs_t
		if unix.Statfs(root, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC {
			return root, nil
		}
	}
	return "", errors.New("cgroup v2 is not mounted under " + mount)
})

// UnifiedRoot returns where cgroup v2 is mounted: alone, or beside the v1 controllers.
func UnifiedRoot() (string, error) { return unifiedRoot() }

// Group is a cgroup and all below it. It holds no descriptor, and is safe from any goroutine.
type Group struct {
	// Dir is its v2 directory.
	Dir string
	Account
	// freezerV1 is its directory in the freezer, where that is on v1.
	freezerV1 string
	// Parent is the process that started the task: under containerd, its shim.
	Parent int
	// Started is when the task did.
	Started time.Time
}

// Of returns the cgroup of a task or, with above, the parent of that cgroup, as for a pod. named is
// the cgroup as the container's spec names it, or empty: an init such as systemd moves below that.
func Of(pid int, named string, above bool) (*Group, error) {
	root, err := UnifiedRoot()
	if err != nil {
		return nil, err
	}
	process, err := procfs.NewProc(pid)
	if err != nil {
		return nil, err
	}
	stat, err := process.Stat()
	if err != nil {
		return nil, err
	}
	paths, err := pathsOf(pid)
	if err != nil {
		return nil, err
	}
	for controller, own := range paths {
		if paths[controller] = upTo(own, named); above {
			paths[controller] = path.Dir(paths[controller])
		}
	}
	group := &Group{Dir: filepath.Join(root, paths[unified]), Account: accountAt(paths), Parent: stat.PPID}
	if started, err := stat.StartTime(); err == nil {
		group.Started = time.Unix(int64(started), 0)
	}
	if paths["freezer"] != "" {
		group.freezerV1 = filepath.Join(mount, "freezer", paths["freezer"])
	}
	for _, outsider := range []int{stat.PPID, os.Getpid()} {
		if theirs, _ := pathsOf(outsider); strings.HasPrefix(theirs[unified]+"/", strings.TrimSuffix(paths[unified], "/")+"/") {
			return nil, errors.New("it has no cgroup v2 of its own (on hybrid cgroups that takes runc 1.1 or later)")
		}
	}
	return group, nil
}

// upTo cuts a cgroup's path after the first part that a spec names, since the container names the later ones.
func upTo(own, named string) string {
	if parts := strings.Split(named, ":"); len(parts) == 3 {
		named = parts[1] + "-" + parts[2] + ".scope"
	}
	if before, _, found := strings.Cut(own+"/", path.Join("/", named)+"/"); found {
		return before + path.Join("/", named)
	}
	return own
}

// unified stands for cgroup v2 among the names of v1's controllers.
const unified = ""

// pathsOf returns a process's path in each controller.
func pathsOf(pid int) (map[string]string, error) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return nil, err
	}
	hierarchies, err := process.Cgroups()
	paths := map[string]string{}
	for _, hierarchy := range hierarchies {
		if hierarchy.HierarchyID == 0 {
			paths[unified] = hierarchy.Path
		}
		for _, controller := range hierarchy.Controllers {
			paths[controller] = hierarchy.Path
		}
	}
	return paths, err
}

// Tree lists a cgroup's directory and those below it, each before its own children.
func Tree(top string) (dirs []string) {
	// A directory's links count its subdirectories, which spares most groups the walk.
	var stat unix.Stat_t
	if unix.Stat(top, &stat) == nil && stat.Nlink == 2 {
		return []string{top}
	}
	_ = filepath.WalkDir(top, func(dir string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, dir)
		}
		return nil
	})
	return dirs
}

// Processes lists the group's processes in ascending order.
func (g *Group) Processes() (pids []int) {
	for _, dir := range Tree(g.Dir) {
		for field := range strings.FieldsSeq(Read(dir, "cgroup.procs")) {
			if pid, _ := strconv.Atoi(field); pid > 0 {
				pids = append(pids, pid)
			}
		}
	}
	slices.Sort(pids)
	return slices.Compact(pids)
}

// CPUTime returns the processor time that the group has used.
func (g *Group) CPUTime() time.Duration {
	return time.Duration(ValueOf(Read(g.Dir, "cpu.stat"), "usage_usec")) * time.Microsecond
}

// Stalled returns the time for which some of the group has waited for memory, or zero without PSI.
func (g *Group) Stalled() time.Duration {
	some, _, _ := strings.Cut(Read(g.Dir, "memory.pressure"), "\n")
	_, total, _ := strings.Cut(some, "total=")
	micros, _ := strconv.ParseInt(total, 10, 64)
	return time.Duration(micros) * time.Microsecond
}

// Frozen tells whether the group is paused, as runc does it.
func (g *Group) Frozen() bool {
	if g.freezerV1 != "" {
		return Read(g.freezerV1, "freezer.state") == "FROZEN"
	}
	return Read(g.Dir, "cgroup.freeze") == "1"
}
