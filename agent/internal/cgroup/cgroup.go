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
	// MemoryV1 is its directory in the memory controller, where that is on v1.
	MemoryV1 string
	// freezerV1 is the same for the freezer.
	freezerV1 string
	// Parent is the process that started the task: under containerd, its shim.
	Parent int
}

// Of returns the cgroup of a task or, with above, the parent of that cgroup, as for a pod.
func Of(pid int, above bool) (*Group, error) {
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
	if above {
		for controller, own := range paths {
			paths[controller] = path.Dir(own)
		}
	}
	inV1 := func(controller string) string {
		if paths[controller] == "" {
			return ""
		}
		return filepath.Join(mount, controller, paths[controller])
	}
	group := &Group{Dir: filepath.Join(root, paths[unified]), MemoryV1: inV1("memory"), freezerV1: inV1("freezer"), Parent: stat.PPID}
	for _, outsider := range []int{stat.PPID, os.Getpid()} {
		if theirs, _ := pathsOf(outsider); strings.HasPrefix(theirs[unified]+"/", strings.TrimSuffix(paths[unified], "/")+"/") {
			return nil, errors.New("it has no cgroup v2 of its own (on hybrid cgroups that takes runc 1.1 or later)")
		}
	}
	return group, nil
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

// Dirs lists the v2 directories of the group, each before those below it.
func (g *Group) Dirs() (dirs []string) {
	// A directory's links count its subdirectories, which spares most groups the walk.
	var stat unix.Stat_t
	if unix.Stat(g.Dir, &stat) == nil && stat.Nlink == 2 {
		return []string{g.Dir}
	}
	_ = filepath.WalkDir(g.Dir, func(dir string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			dirs = append(dirs, dir)
		}
		return nil
	})
	return dirs
}

// Processes lists the group's processes in ascending order.
func (g *Group) Processes() (pids []int) {
	for _, dir := range g.Dirs() {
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
	return time.Duration(valueOf(Read(g.Dir, "cpu.stat"), "usage_usec")) * time.Microsecond
}

// Frozen tells whether the group is paused, as runc does it.
func (g *Group) Frozen() bool {
	if g.freezerV1 != "" {
		return Read(g.freezerV1, "freezer.state") == "FROZEN"
	}
	return Read(g.Dir, "cgroup.freeze") == "1"
}

// Resident returns the bytes of RAM charged to the group, swap cache and zswap included.
func (g *Group) Resident() int64 {
	dir, name := g.Dir, "memory.current"
	if g.MemoryV1 != "" {
		dir, name = g.MemoryV1, "memory.usage_in_bytes"
	}
	bytes, _ := strconv.ParseInt(Read(dir, name), 10, 64)
	return bytes
}

// DirOf returns the v2 directory of a process, or "" if it is gone.
func DirOf(pid int) string {
	root, _ := UnifiedRoot()
	paths, err := pathsOf(pid)
	if err != nil {
		return ""
	}
	return filepath.Join(root, paths[unified])
}
