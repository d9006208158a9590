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
	pageOfFile  = 1 << 61
)

// mappingsOf returns the ranges that have pages in RAM or in swap, and that the kernel can move.
func mappingsOf(pid int) (mappings []span) {
	smaps, err := os.Open(procPath(pid, "smaps"))
	if err != nil {
		return nil
	}
	defer smaps.Close()
	var current span
	var used bool
	for lines := bufio.NewScanner(smaps); lines.Scan(); {
		line := lines.Text()
		if len(line) == 0 {
			continue
		}
		switch first := line[0]; {
		case first >= 'a' || first <= '9':
			fields := strings.Fields(line)
			from, to, _ := strings.Cut(fields[0], "-")
			start, _ := strconv.ParseUint(from, 16, 64)
			end, _ := strconv.ParseUint(to, 16, 64)
			current, used = span{uintptr(start), uintptr(end - start)}, false
		case strings.HasPrefix(line, "Rss:") || strings.HasPrefix(line, "Swap:"):
			used = used || !strings.HasSuffix(line, " 0 kB")
		case strings.HasPrefix(line, "VmFlags:") && used:
			// Locked, huge and device pages cannot be paged.
			if !slices.ContainsFunc(strings.Fields(line), func(flag string) bool {
				return flag == "lo" || flag == "ht" || flag == "pf" || flag == "io"
			}) {
				mappings = append(mappings, current)
			}
		}
	}
	return mappings
}

// sparseMapping is the size past which a mapping is not scanned page by page.
const sparseMapping = 64 << 30

// pages is where a process's memory is, as runs of pages.
type pages struct {
	anonymous, file, swapped []span
}

func pagesOf(pid int) (found pages) {
	pagemap, err := os.Open(procPath(pid, "pagemap"))
	if err != nil {
		return found
	}
	defer pagemap.Close()
	entries := make([]uint64, 4096)
	for _, m := range mappingsOf(pid) {
		for address := m.start; address < m.end() && m.length < sparseMapping; {
			batch := entries[:min(uintptr(len(entries)), (m.end()-address)/pageSize)]
			if _, err := pagemap.ReadAt(unsafe.Slice((*byte)(unsafe.Pointer(&batch[0])), 8*len(batch)), int64(address/pageSize*8)); err != nil {
				return found
			}
			for _, entry := range batch {
				switch page := (span{address, pageSize}); entry & (pagePresent | pageSwapped | pageOfFile) {
				case pagePresent:
					found.anonymous = extend(found.anonymous, page)
				case pagePresent | pageOfFile:
					found.file = extend(found.file, page)
				case pageSwapped:
					found.swapped = extend(found.swapped, page)
				}
				address += pageSize
			}
		}
	}
	return found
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
