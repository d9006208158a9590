package lifecycle

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// frozenMark is an extended attribute that the agent sets on a cgroup before it freezes it. Its
// value is the agent's state directory. It needs no disk, no database and no containerd, only
// root can forge it, and it ends with the cgroup.
const frozenMark = "trusted.spes.frozen"

func (c *cgroup) mark(owner string) error {
	if err := unix.Setxattr(c.dir, frozenMark, []byte(owner), 0); err != nil {
		return fmt.Errorf("record the freeze on %s: %w", c.dir, err)
	}
	return nil
}

// A mark that stays behind costs one needless thaw.
func unmark(dir string) { _ = unix.Removexattr(dir, frozenMark) }

// ThawMarked thaws the cgroups that the agent with the state directory owner froze, or with an
// empty owner those of every agent, and returns their paths.
func ThawMarked(owner string) (thawed []string, failure error) {
	root, err := UnifiedRoot()
	if err != nil {
		return nil, nil // Nothing can have been frozen.
	}
	value := make([]byte, unix.PathMax)
	_ = filepath.WalkDir(root, func(dir string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.IsDir() {
			return nil
		}
		if n, err := unix.Getxattr(dir, frozenMark, value); err != nil || owner != "" && string(value[:n]) != owner {
			return nil
		}
		if err := os.WriteFile(filepath.Join(dir, "cgroup.freeze"), []byte("0"), 0); err != nil && !errors.Is(err, fs.ErrNotExist) {
			failure = errors.Join(failure, fmt.Errorf("thaw: %w", err))
			return nil
		}
		unmark(dir)
		thawed = append(thawed, dir[len(root):])
		return nil
	})
	return thawed, failure
}
