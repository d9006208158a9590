package lifecycle

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

const cgroupMount = "/sys/fs/cgroup"

// UnifiedRoot returns where cgroup v2 is mounted: alone, or beside the v1 controllers.
var UnifiedRoot = sync.OnceValues(func() (string, error) {
	for _, root := range []string{cgroupMount, cgroupMount + "/unified"} {
		var stat unix.Statfs_t
		if unix.Statfs(root, &stat) == nil && stat.Type == unix.CGROUP2_SUPER_MAGIC {
			return root, nil
		}
	}
	return "", errors.New("cgroup v2 is not mounted under " + cgroupMount)
})

// cgroup is a task's place in the cgroup tree.
type cgroup struct {
	// dir is its v2 directory. memoryV1 is set where the memory controller is on v1.
	dir, memoryV1 string
	// freezer is kept open, so that a thaw needs no path lookup and no free descriptor.
	freezer *os.File
}

func openCgroup(pid int) (*cgroup, error) {
	root, err := UnifiedRoot()
	if err != nil {
		return nil, err
	}
	paths, err := cgroupPaths(pid)
	if err != nil {
		return nil, err
	}
	// Freezing a cgroup that also holds the shim, or the agent, would leave nobody to thaw it.
	for _, outsider := range []int{parentOf(pid), os.Getpid()} {
		if theirs, _ := cgroupPaths(outsider); strings.HasPrefix(theirs[""]+"/", strings.TrimSuffix(paths[""], "/")+"/") {
			return nil, errors.New("it has no cgroup v2 of its own (on hybrid cgroups that takes runc 1.1 or later)")
		}
	}
	group := &cgroup{dir: filepath.Join(root, paths[""])}
	if path, ok := paths["memory"]; ok {
		group.memoryV1 = filepath.Join(cgroupMount, "memory", path)
	}
	group.freezer, err = os.OpenFile(filepath.Join(group.dir, "cgroup.freeze"), os.O_RDWR, 0)
	return group, err
}

// cgroupPaths maps each v1 controller, and "" for v2, to the path of a process.
func cgroupPaths(pid int) (map[string]string, error) {
	content, err := os.ReadFile(procPath(pid, "cgroup"))
	paths := map[string]string{}
	for line := range strings.Lines(string(content)) {
		if fields := strings.SplitN(strings.TrimSpace(line), ":", 3); len(fields) == 3 {
			paths[fields[1]] = fields[2]
		}
	}
	return paths, err
}

func (c *cgroup) close() { c.freezer.Close() }

func (c *cgroup) freeze() error {
	var state [1]byte
	if _, err := c.freezer.ReadAt(state[:], 0); err != nil {
		return err
	}
	if state[0] != '0' {
		return unfit("someone else has frozen it")
	}
	_, err := c.freezer.WriteAt([]byte("1"), 0)
	return err
}

// thaw succeeds on a cgroup that is gone.
func (c *cgroup) thaw() error {
	if _, err := c.freezer.WriteAt([]byte("0"), 0); err != nil && !errors.Is(err, unix.ENODEV) {
		return err
	}
	return nil
}

const freezeTimeout = 2 * time.Second

func (c *cgroup) awaitFrozen(ctx context.Context) error {
	deadline := time.Now().Add(freezeTimeout)
	for pause := 200 * time.Microsecond; readKeyed(filepath.Join(c.dir, "cgroup.events"))["frozen"] != 1; pause = min(2*pause, 50*time.Millisecond) {
		if time.Now().After(deadline) {
			return unfit(fmt.Sprintf("it did not freeze within %v; a process may be stuck in the kernel", freezeTimeout))
		}
		if err := sleep(ctx, pause); err != nil {
			return err
		}
	}
	return nil
}

func (c *cgroup) cpuTime() time.Duration {
	return time.Duration(readKeyed(filepath.Join(c.dir, "cpu.stat"))["usage_usec"]) * time.Microsecond
}

func (c *cgroup) resident() int64 {
	if c.memoryV1 != "" {
		return readNumber(filepath.Join(c.memoryV1, "memory.usage_in_bytes"))
	}
	return readNumber(filepath.Join(c.dir, "memory.current"))
}

// maySwap is false when the cgroup's own limit forbids swap.
func (c *cgroup) maySwap() bool {
	limit, _ := os.ReadFile(filepath.Join(c.dir, "memory.swap.max"))
	return strings.TrimSpace(string(limit)) != "0"
}

// processes lists the processes of the cgroup and of those below it.
func (c *cgroup) processes() (pids []int) {
	_ = filepath.WalkDir(c.dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			content, _ := os.ReadFile(filepath.Join(path, "cgroup.procs"))
			for field := range strings.FieldsSeq(string(content)) {
				if pid, _ := strconv.Atoi(field); pid > 0 && !slices.Contains(pids, pid) {
					pids = append(pids, pid)
				}
			}
		}
		return nil
	})
	return pids
}

// readNumber returns zero for a file that is gone, as a cgroup's or a process's may be.
func readNumber(path string) int64 {
	content, _ := os.ReadFile(path)
	number, _ := strconv.ParseInt(strings.TrimSpace(string(content)), 10, 64)
	return number
}

// readKeyed reads lines that begin with a key and a number.
func readKeyed(path string) map[string]int64 {
	content, _ := os.ReadFile(path)
	values := map[string]int64{}
	for line := range strings.Lines(string(content)) {
		if fields := strings.Fields(line); len(fields) >= 2 {
			values[strings.TrimSuffix(fields[0], ":")], _ = strconv.ParseInt(fields[1], 10, 64)
		}
	}
	return values
}

func sleep(ctx context.Context, pause time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(pause):
		return nil
	}
}
