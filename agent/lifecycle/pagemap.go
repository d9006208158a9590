package lifecycle

import (
	"bufio"
	"cmp"
	"os"
	"slices"
	"strconv"
	"strings"
	"unsafe"
)

var pageSize = uintptr(os.Getpagesize())

// span is a range of another process's memory, laid out as struct iovec.
type span struct {
	start, length uintptr
}

func (s span) end() uintptr { return s.start + s.length }

// Bits of an entry in /proc/PID/pagemap.
const (
	pagePresent = 1 << 63
	pageSwapped = 1 << 62
)

// mapping is a range of addresses that has pages in RAM or in swap, which the kernel can move.
type mapping struct {
	span
	file bool
}

func mappingsOf(pid int) (mappings []mapping) {
	smaps, err := os.Open(procPath(pid, "smaps"))
	if err != nil {
		return nil
	}
	defer smaps.Close()
	var current mapping
	var used bool
	for lines := bufio.NewScanner(smaps); lines.Scan(); {
		line := lines.Bytes()
		if len(line) == 0 {
			continue
		}
		switch first := line[0]; {
		case first >= 'a' || first <= '9':
			fields := strings.Fields(string(line))
			from, to, _ := strings.Cut(fields[0], "-")
			start, _ := strconv.ParseUint(from, 16, 64)
			end, _ := strconv.ParseUint(to, 16, 64)
			current, used = mapping{span{uintptr(start), uintptr(end - start)}, len(fields) > 4 && fields[4] != "0"}, false
		case hasPrefix(line, "Rss:") || hasPrefix(line, "Swap:"):
			used = used || !strings.HasSuffix(string(line), " 0 kB")
		case hasPrefix(line, "VmFlags:") && used:
			// Locked, huge and device pages cannot be paged.
			if !slices.ContainsFunc(strings.Fields(string(line)), func(flag string) bool {
				return flag == "lo" || flag == "ht" || flag == "pf" || flag == "io"
			}) {
				mappings = append(mappings, current)
			}
		}
	}
	return mappings
}

func hasPrefix(line []byte, prefix string) bool {
	return len(line) >= len(prefix) && string(line[:len(prefix)]) == prefix
}

// sparseMapping is the size past which a mapping is not scanned page by page.
const sparseMapping = 64 << 30

// pagesWith returns the runs of pages in mappings whose pagemap entries have one of bits.
func pagesWith(pid int, mappings []mapping, bits uint64) (runs []span) {
	pagemap, err := os.Open(procPath(pid, "pagemap"))
	if err != nil {
		return nil
	}
	defer pagemap.Close()
	entries := make([]uint64, 4096)
	for _, m := range mappings {
		for address := m.start; address < m.end() && m.length < sparseMapping; {
			batch := entries[:min(uintptr(len(entries)), (m.end()-address)/pageSize)]
			if _, err := pagemap.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&batch[0])), 8*len(batch)), int64(address/pageSize*8)); err != nil {
				return runs
			}
			for _, entry := range batch {
				if entry&bits != 0 {
					runs = extend(runs, span{address, pageSize})
				}
				address += pageSize
			}
		}
	}
	return runs
}

// extend appends a span that starts no earlier than the last of runs.
func extend(runs []span, next span) []span {
	if last := len(runs) - 1; last >= 0 && next.start <= runs[last].end() {
		runs[last].length = max(runs[last].end(), next.end()) - runs[last].start
		return runs
	}
	return append(runs, next)
}

func union(a, b []span) (merged []span) {
	all := slices.Concat(a, b)
	slices.SortFunc(all, func(x, y span) int { return cmp.Compare(x.start, y.start) })
	for _, next := range all {
		merged = extend(merged, next)
	}
	return merged
}

// batches cuts runs into groups of at most limit bytes, so that the work can stop between them.
func batches(runs []span, limit uintptr) (groups [][]span) {
	room := uintptr(0)
	for _, run := range runs {
		for run.length > 0 {
			if room == 0 {
				groups, room = append(groups, nil), limit
			}
			piece := span{run.start, min(run.length, room)}
			groups[len(groups)-1] = append(groups[len(groups)-1], piece)
			run, room = span{piece.end(), run.length - piece.length}, room-piece.length
		}
	}
	return groups
}
