package lifecycle

import (
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spes/spes/probes"
)

// Manages tells whether an agent would manage a container with these labels.
func Manages(ref probes.Ref, labels map[string]string) bool { return selected(ref, labels) }

// SwapLimited tells whether a limit on a task's cgroup, or on one above it, keeps some of its
// memory out of swap. It fails for a task whose cgroup the agent could not freeze.
func SwapLimited(pid int) (bool, error) {
	group, err := openCgroup(pid)
	if err != nil {
		return false, err
	}
	defer group.close()
	need := readKeyed(filepath.Join(group.dir, "memory.stat"))["anon"] + swappedBytes(group.processes())
	for dir := group.dir; strings.HasPrefix(dir, cgroupMount); dir = filepath.Dir(dir) {
		text, _ := os.ReadFile(filepath.Join(dir, "memory.swap.max"))
		if limit, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64); err == nil && limit < need {
			return true, nil
		}
	}
	return false, nil
}
