package doctor

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/paging"
)

const (
	// swapDirectory is where spes-swap.service puts its file by default.
	swapDirectory = "/var/lib"
	// leastSwapRoom leaves that unit, which takes half, a file of some use.
	leastSwapRoom = 1 << 30

	useDisk = "systemctl enable --now spes-swap"
	useZram = "systemctl enable --now spes-zram"
	// zramKeeps is the simulator's zramShare.
	zramKeeps = "keeps about 40% of each sleeper's heap in RAM"
)

// swapSetup is what decides between swap on disk, zram and zswap.
type swapSetup struct {
	memory paging.NodeMemory
	// zram and disk say which kinds are in use. slowDisk says why the disk in use is a poor one.
	zram, disk bool
	slowDisk   string
	// noNewFile says why spes-swap.service would serve badly, or is empty.
	noNewFile       string
	hasZswap, zswap bool
}

func readSwapSetup() swapSetup {
	enabled := cgroup.Read("/sys/module/zswap/parameters", "enabled")
	setup := swapSetup{memory: paging.ReadNodeMemory(), hasZswap: enabled != "", zswap: enabled == "Y", noNewFile: unfitForSwap(swapDirectory)}
	var devices []*procfs.Swap
	if proc, err := procfs.NewDefaultFS(); err == nil {
		devices, _ = proc.Swaps()
	}
	for _, device := range devices {
		if device.Type == "partition" && strings.HasPrefix(filepath.Base(device.Filename), "zram") {
			setup.zram = true
		} else if setup.disk = true; setup.slowDisk == "" {
			setup.slowDisk = slowDiskUnder(device.Filename)
		}
	}
	return setup
}

func unfitForSwap(dir string) string {
	var disk unix.Statfs_t
	switch err := unix.Statfs(dir, &disk); {
	case err != nil || !slices.Contains([]int64{unix.EXT4_SUPER_MAGIC, unix.XFS_SUPER_MAGIC, unix.BTRFS_SUPER_MAGIC}, disk.Type):
		return dir + " is not on ext4, XFS or btrfs"
	case int64(disk.Bavail)*disk.Bsize < leastSwapRoom:
		return fmt.Sprintf("%s has only %s free", dir, size(int64(disk.Bavail)*disk.Bsize))
	}
	return slowDiskUnder(dir)
}

// slowDiskUnder says why the disk that holds, or is, path is a poor one for swap. It is empty for a
// good disk, and for one that it cannot tell.
func slowDiskUnder(path string) string {
	var stat unix.Stat_t
	if unix.Stat(path, &stat) != nil {
		return ""
	}
	number := stat.Dev
	if stat.Mode&unix.S_IFMT == unix.S_IFBLK {
		number = stat.Rdev
	}
	device, err := filepath.EvalSymlinks(fmt.Sprintf("/sys/dev/block/%d:%d", unix.Major(number), unix.Minor(number)))
	if err != nil {
		return ""
	}
	if exists(device, "partition") {
		device = filepath.Dir(device)
	}
	// Virtual disks claim to spin, whatever is behind them.
	cpus := cgroup.Read("/proc", "cpuinfo")
	virtual := strings.Contains(device, "/virt") || strings.Contains(device, "/vbd-") || strings.Contains(cpus, " hypervisor")
	switch {
	case strings.HasPrefix(filepath.Base(device), "mmcblk"):
		return path + " is on an SD card or eMMC, which is slow and wears out"
	case !virtual && cgroup.Read(device, "queue/rotational") == "1":
		return path + " is on a spinning disk"
	}
	return ""
}

func checkSwap(s swapSetup) finding {
	const cost = "LITTLE MEMORY CAN BE FREED: a hibernated function's heap, usually most of its memory, stays in RAM"
	more := fmt.Sprintf("%s (a file on disk, which frees the most), or %s (no disk writes, but it %s)", useDisk, useZram, zramKeeps)
	if s.noNewFile != "" {
		more = fmt.Sprintf("%s. Swap on disk (spes-swap) frees more, but %s", useZram, s.noNewFile)
	}
	amount := fmt.Sprintf("%s free, %s used", size(s.memory.SwapFree), size(s.memory.SwapUsed))
	switch {
	case !s.memory.HasSwap() && s.memory.SwapUsed > 0:
		return finding{gradeWarn, "swap is full, with " + size(s.memory.SwapUsed) + " used", cost, "add more: " + more}
	case !s.memory.HasSwap():
		return finding{gradeWarn, "there is no swap", cost, more}
	case s.zram && s.zswap:
		return finding{gradeWarn, "zswap is on in front of zram; " + amount, "pages are compressed twice, which slows sleeps and wakes",
			"echo N > /sys/module/zswap/parameters/enabled, and boot with zswap.enabled=0"}
	case s.zram && s.disk:
		return good("%s, on zram and on disk. Whichever has the higher priority fills first; zram %s", amount, zramKeeps)
	case s.zram && s.noNewFile == "":
		return good("%s, on zram, which %s. To free that too, use spes-swap in its place", amount, zramKeeps)
	case s.zram:
		return good("%s, on zram, which suits this node: %s", amount, s.noNewFile)
	case s.zswap && s.slowDisk == "":
		return good("%s, on disk behind zswap, which spares writes and %s. With zswap off, more is freed", amount, zramKeeps)
	case s.zswap:
		return good("%s, on disk behind zswap, which suits this node: %s", amount, s.slowDisk)
	case s.slowDisk != "":
		mend := useZram
		if s.hasZswap {
			mend += ", or put zswap in front of the disk: boot with zswap.enabled=1"
		}
		return finding{gradeWarn, s.slowDisk + "; " + amount, "wakes are slow, so the agent keeps more in RAM", mend}
	}
	return good("%s, on disk, which frees the most", amount)
}
