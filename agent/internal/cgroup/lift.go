package cgroup

import (
	"errors"
	"io/fs"

	"golang.org/x/sys/unix"
)

// Setting is a control file that can keep a heap out of swap, and that a page-out may lift.
type Setting struct {
	file, lifted string
	// record is an attribute of a cgroup whose setting is lifted, and holds the value to restore. It
	// lives and dies with the cgroup, so a crash leaves no stale record and loses none.
	record string
}

// SwapLimit exists only on cgroup v2, and swappiness only on v1.
var (
	SwapLimit  = Setting{"memory.swap.max", "max", "trusted.spes.swap_max"}
	swappiness = Setting{"memory.swappiness", mostSwappiness, "trusted.spes.swappiness"}
)

// Lift holds until Restore. Two must not overlap in one directory.
func (s Setting) Lift(dirs []string) (err error) {
	for _, dir := range dirs {
		if value := Read(dir, s.file); value != "" && value != s.lifted {
			failure := unix.Setxattr(dir, s.record, []byte(value), 0)
			if failure == nil {
				failure = Write(dir, s.file, s.lifted)
			}
			err = errors.Join(err, unlessGone(failure))
		}
	}
	return err
}

// Restore leaves alone a value that its owner has set anew.
func (s Setting) Restore(dirs []string) (err error) {
	for _, dir := range dirs {
		value, lifted := s.recorded(dir)
		if !lifted {
			continue
		}
		var failure error
		if Read(dir, s.file) == s.lifted {
			failure = Write(dir, s.file, value)
		}
		if failure == nil {
			failure = unix.Removexattr(dir, s.record)
		}
		err = errors.Join(err, unlessGone(failure))
	}
	return err
}

// RestoreAll puts back every setting that an agent lifted and did not live to restore.
func RestoreAll() error {
	if _, err := UnifiedRoot(); err != nil {
		return nil
	}
	dirs := Tree(string(RootAccount()))
	return errors.Join(SwapLimit.Restore(dirs), swappiness.Restore(dirs))
}

// owners returns the value as its owner set it.
func (s Setting) owners(dir string) string {
	if value, lifted := s.recorded(dir); lifted {
		return value
	}
	return Read(dir, s.file)
}

func (s Setting) recorded(dir string) (value string, lifted bool) {
	var record [32]byte
	n, err := unix.Getxattr(dir, s.record, record[:])
	return string(record[:max(n, 0)]), err == nil
}

func unlessGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENODEV) {
		return nil
	}
	return err
}
