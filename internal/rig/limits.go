package rig

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// LimitMemory puts all of a metered node under one limit, and leaves it to the kernel to make room.
func (n *Node) LimitMemory(bytes int64) error {
	// cgroup v1 refuses a limit that it cannot reclaim down to at once, and v2 kills to meet it.
	const step = 16 << 20
	return Await(n.patience(), func() error {
		for limit := charged(n.cgroup()); ; {
			limit = max(bytes, limit-step)
			if excess := charged(n.cgroup()) - limit; excess > 0 && !hybrid() {
				if err := os.WriteFile(unifiedDir(n.cgroup())+"/memory.reclaim", []byte(strconv.FormatInt(excess, 10)), 0); errors.Is(err, unix.EAGAIN) {
					return err
				}
			}
			if err := setLimit(n.cgroup(), strconv.FormatInt(limit, 10)); err != nil || limit == bytes {
				return err
			}
		}
	})
}

// LiftMemoryLimit undoes LimitMemory.
func (n *Node) LiftMemoryLimit() error {
	if hybrid() {
		return setLimit(n.cgroup(), "-1")
	}
	return setLimit(n.cgroup(), "max")
}

func setLimit(cgroup, limit string) error {
	control := "/memory.max"
	if hybrid() {
		control = "/memory.limit_in_bytes"
	}
	return os.WriteFile(controllerDir("memory", cgroup)+control, []byte(limit), 0)
}

// Reclaim has the kernel free so many bytes of the function's, as a rival of SPES would.
func (f *Function) Reclaim(bytes int64) {
	switch {
	case bytes <= 0:
	case hybrid():
		// cgroup v1 reclaims down to a new limit, and refuses one that it cannot meet.
		_ = setLimit(f.cgroup(), strconv.FormatInt(f.Memory()-bytes, 10))
		_ = setLimit(f.cgroup(), "-1")
	default:
		_ = os.WriteFile(f.Cgroup()+"/memory.reclaim", []byte(strconv.FormatInt(bytes, 10)), 0)
	}
}

// LimitReads slows the disk of the run's swap file for a metered node's agent and for a function.
func (f *Function) LimitReads(bytesPerSecond int) error {
	return errors.Join(throttle(f.cgroup(), "bps", bytesPerSecond), throttle(f.node.cgroup()+"/"+agentPart, "bps", bytesPerSecond))
}

// LimitReadCount lets a cgroup read from the run's disk only so many times a second.
func LimitReadCount(cgroup string, perSecond int) error { return throttle(cgroup, "iops", perSecond) }

func throttle(cgroup, unit string, limit int) error {
	if SwapInUse() == Zram {
		return errors.New("swap is on zram, which a limit on the disk does not slow")
	}
	var file unix.Stat_t
	if err := unix.Stat(Dir(), &file); err != nil {
		return err
	}
	device := fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(file.Dev), unix.Minor(file.Dev))
	if column(device+"/partition", 0) > 0 {
		device += "/.."
	}
	number, err := os.ReadFile(device + "/dev")
	if err != nil {
		return err
	}
	control, format := "/io.max", "%s r"+unit+"=%d"
	if hybrid() {
		control, format = "/blkio.throttle.read_"+unit+"_device", "%s %d"
	}
	return os.WriteFile(controllerDir("blkio", cgroup)+control, fmt.Appendf(nil, format, strings.TrimSpace(string(number)), limit), 0)
}
