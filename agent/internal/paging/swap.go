package paging

import (
	"path/filepath"
	"strconv"
	"strings"

	"github.com/prometheus/procfs"

	"github.com/spes/spes/agent/internal/cgroup"
)

// NodeMemory is the node's RAM and swap, in bytes.
type NodeMemory struct {
	Total, Available   int64
	SwapFree, SwapUsed int64
	// SwapRAM is the RAM in which swapped pages are kept, and that no function's cgroup is charged
	// for: zram's, and on cgroup v1 zswap's.
	SwapRAM int64
}

// ReadNodeMemory measures the node now.
func ReadNodeMemory() (memory NodeMemory) {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return memory
	}
	info, _ := proc.Meminfo()
	memory.Total, memory.Available = orZero(info.MemTotalBytes), orZero(info.MemAvailableBytes)
	if cgroup.RootAccount().OnV1() {
		memory.SwapRAM = orZero(info.ZswapBytes)
	}
	devices, _ := proc.Swaps()
	for _, device := range devices {
		memory.SwapFree += int64(device.Size-device.Used) << 10
		memory.SwapUsed += int64(device.Used) << 10
		if isZram(device) {
			if columns := strings.Fields(cgroup.Read("/sys/block/"+filepath.Base(device.Filename), "mm_stat")); len(columns) > 2 {
				held, _ := strconv.ParseInt(columns[2], 10, 64)
				memory.SwapRAM += held
			}
		}
	}
	return memory
}

// HasSwap is false when too little is free for even a small function.
func (m NodeMemory) HasSwap() bool { return m.SwapFree >= 16<<20 }

// UsableSwap leaves 15% of swap free, since systemd-oomd kills the largest user of swap at 10%.
func (m NodeMemory) UsableSwap() int64 {
	all := m.SwapFree + m.SwapUsed
	return all - all*15/100
}

func (m NodeMemory) swapRoom() int64 { return max(0, m.UsableSwap()-m.SwapUsed) }

// RAMBehind estimates the RAM that holds swapped bytes, at the node's own compression ratio.
func (m NodeMemory) RAMBehind(swapped int64) int64 {
	if m.SwapUsed == 0 {
		return 0
	}
	return int64(float64(m.SwapRAM) * min(1, float64(swapped)/float64(m.SwapUsed)))
}

func isZram(device *procfs.Swap) bool {
	return device.Type == "partition" && strings.HasPrefix(filepath.Base(device.Filename), "zram")
}

func orZero(value *uint64) int64 {
	if value == nil {
		return 0
	}
	return int64(*value)
}

// swapsToDisk tells whether the next page to be swapped goes to a disk, and not to zram or nowhere.
func swapsToDisk() bool {
	proc, err := procfs.NewDefaultFS()
	if err != nil {
		return false
	}
	devices, _ := proc.Swaps()
	var next *procfs.Swap
	for _, device := range devices {
		if device.Size-device.Used >= 1<<10 && (next == nil || device.Priority > next.Priority) {
			next = device
		}
	}
	return next != nil && !isZram(next)
}

// swapWritten counts all that the node has written to swap, shared memory included.
func swapWritten() int64 { return swapCount("pswpout") * pageSize }

func swapCount(key string) (pages int64) { return cgroup.ValueOf(cgroup.Read("/proc", "vmstat"), key) }
