package lifecycle

import (
	"os"
	"strconv"
	"strings"
)

// NodeMemory is the node's RAM and swap, in bytes.
type NodeMemory struct {
	Total, Available   int64
	SwapFree, SwapUsed int64
	// SwapRAM is the RAM in which zram and zswap keep what is swapped.
	SwapRAM int64
}

// ReadNodeMemory measures the node now.
func ReadNodeMemory() NodeMemory {
	info := readKeyed("/proc/meminfo")
	memory := NodeMemory{Total: info["MemTotal"] << 10, Available: info["MemAvailable"] << 10, SwapRAM: info["Zswap"] << 10}
	devices, _ := os.ReadFile("/proc/swaps")
	for line := range strings.Lines(string(devices)) {
		fields := strings.Fields(line)
		if len(fields) < 4 {
			continue
		}
		size, _ := strconv.ParseInt(fields[2], 10, 64)
		used, _ := strconv.ParseInt(fields[3], 10, 64)
		memory.SwapFree += (size - used) << 10
		memory.SwapUsed += used << 10
		if _, number, isZram := strings.Cut(fields[0], "/zram"); isZram {
			stat, _ := os.ReadFile("/sys/block/zram" + number + "/mm_stat")
			if columns := strings.Fields(string(stat)); len(columns) > 2 {
				held, _ := strconv.ParseInt(columns[2], 10, 64)
				memory.SwapRAM += held
			}
		}
	}
	return memory
}

// HasSwap is false when too little is free for even a small function.
func (m NodeMemory) HasSwap() bool { return m.SwapFree >= 16<<20 }

// RAMBehind estimates the RAM that holds swapped bytes, at the node's own compression ratio.
func (m NodeMemory) RAMBehind(swapped int64) int64 {
	if m.SwapUsed == 0 {
		return 0
	}
	return int64(float64(m.SwapRAM) * min(1, float64(swapped)/float64(m.SwapUsed)))
}
