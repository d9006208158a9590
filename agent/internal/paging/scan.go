package paging

import (
	"cmp"
	"context"
	"fmt"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"
	"sync"
	"unsafe"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

// Bits of an entry in /proc/PID/pagemap.
const (
	pagePresent   = 1 << 63
	pageSwapped   = 1 << 62
	pageOfFile    = 1 << 61
	pageExclusive = 1 << 56
	pageFrame     = 1<<55 - 1
)

// Bits of an entry in /proc/kpageflags.
const writeback, swapCache = 1 << 8, 1 << 13

// Where the kernel cannot skip unused addresses, a scan of one process asks which mappings are empty
// once it has read through manyUnused, and ends at mostUnused.
const manyUnused, mostUnused = 1 << 30, 256 << 30

// process is one of a function's. Forks keep the place of their stack, and so are one family.
type process struct {
	pid    int
	family object
}

var self = process{pid: os.Getpid()}

func processesOf(pids []int) (all []process) {
	for _, pid := range pids {
		// The fields after the name, of which the 26th is startstack.
		stat := readProc(pid, "stat")
		if fields := strings.Fields(stat[strings.LastIndexByte(stat, ')')+1:]); len(fields) > 25 {
			stack, _ := strconv.ParseUint(fields[25], 10, 64)
			all = append(all, process{pid, objectOf(stack)})
		}
	}
	return all
}

func (p process) isKin(other process) bool { return p.family == other.family }

func newer(pids, known []int) []int {
	return slices.DeleteFunc(pids, func(pid int) bool { return slices.Contains(known, pid) })
}

// mappings leaves out what is best not touched: a driver's memory, and the kernel's own.
func (p process) mappings() (all []*procfs.ProcMap) {
	if proc, err := procfs.NewProc(p.pid); err == nil {
		all, _ = proc.ProcMaps()
	}
	return slices.DeleteFunc(all, func(m *procfs.ProcMap) bool {
		name, inDev := strings.CutPrefix(m.Pathname, "/dev/")
		device := inDev && !strings.HasPrefix(name, "shm/") && !strings.HasPrefix(name, "zero") && !strings.HasPrefix(name, "hugepages")
		return !m.Perms.Read || device || strings.HasPrefix(m.Pathname, "[v") || strings.HasPrefix(m.Pathname, "anon_inode:")
	})
}

// scan visits each page that is in RAM or in swap, in order within each mapping.
func (p process) scan(ctx context.Context, visit func(in *procfs.ProcMap, page chunk, entry uint64)) {
	pagemap := openTable(procPath(p.pid, "pagemap"))
	defer pagemap.close()
	mappings, unused := p.mappings(), int64(0)
	slices.SortStableFunc(mappings, func(a, b *procfs.ProcMap) int {
		return cmp.Compare((a.EndAddr-a.StartAddr)>>30, (b.EndAddr-b.StartAddr)>>30)
	})
	var entries [512]uint64
	empty := sync.OnceValue(p.emptyMappings)
	for _, mapping := range mappings {
		page, end := uint64(mapping.StartAddr)/uint64(pageSize), uint64(mapping.EndAddr)/uint64(pageSize)
		for page < end && unused < mostUnused && (unused < manyUnused || !empty()[mapping.StartAddr]) && ctx.Err() == nil {
			batch, used := entries[:min(uint64(len(entries)), end-page)], false
			if !pagemap.read(page, batch) {
				return
			}
			for _, entry := range batch {
				if entry&(pagePresent|pageSwapped) != 0 {
					visit(mapping, p.family.page(page), entry)
					used = true
				}
				page++
			}
			if !used && page < end && !pagemap.skipUnused(&page, end) {
				unused += int64(len(batch)) * pageSize
			}
		}
	}
}

// emptyMappings returns the starts of those that have nothing in RAM or in swap.
func (p process) emptyMappings() map[uintptr]bool {
	empty, start := map[uintptr]bool{}, uintptr(0)
	for line := range strings.Lines(readProc(p.pid, "smaps")) {
		if key, size, _ := strings.Cut(line, ":"); strings.Contains(key, "-") {
			_, _ = fmt.Sscanf(key, "%x-", &start)
			empty[start] = true
		} else if (key == "Rss" || key == "Swap" || strings.HasSuffix(key, "_Hugetlb")) && strings.TrimSpace(size) != "0 kB" {
			empty[start] = false
		}
	}
	return empty
}

// find returns the pages whose entries pass.
func (p process) find(ctx context.Context, passes func(entry uint64) bool) pageSet {
	var found unsorted
	p.scan(ctx, func(_ *procfs.ProcMap, page chunk, entry uint64) {
		if passes(entry) {
			found.add(page)
		}
	})
	return found.sorted()
}

// unsorted gathers pages in any order.
type unsorted struct{ pageSet }

func (u unsorted) sorted() pageSet {
	slices.SortFunc(u.pageSet, func(a, b chunk) int { return cmp.Compare(a.key, b.key) })
	return u.transform(func(c chunk) uint64 { return c.pages })
}

// entries yields each of the pages with its entry. It is much cheaper than a scan.
func (p process) entries(pages pageSet) iter.Seq2[chunk, uint64] {
	return func(yield func(chunk, uint64) bool) {
		pagemap := openTable(procPath(p.pid, "pagemap"))
		defer pagemap.close()
		var entries [chunkPages]uint64
		for _, c := range pages {
			if !pagemap.read(c.firstPage(), entries[:]) {
				continue
			}
			for offset := range c.offsets() {
				if !yield(chunk{c.key, 1 << offset}, entries[offset]) {
					return
				}
			}
		}
	}
}

// filter returns those of the pages whose entries pass.
func (p process) filter(pages pageSet, passes func(entry uint64) bool) (passed pageSet) {
	for page, entry := range p.entries(pages) {
		if passes(entry) {
			passed.add(page)
		}
	}
	return passed
}

// table is a file of the kernel's with 64 bits for each page. One that could not be opened fails every read.
type table int

func openTable(path string) table {
	fd, _ := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	return table(fd)
}

func (t table) read(index uint64, entries []uint64) bool {
	n, _ := unix.Pread(int(t), unsafe.Slice((*byte)(unsafe.Pointer(&entries[0])), 8*len(entries)), int64(8*index))
	return n == 8*len(entries)
}

func (t table) at(index uint64) uint64 {
	var entries [1]uint64
	t.read(index, entries[:])
	return entries[0]
}

// skipUnused moves page on to the next that is in RAM or in swap. That takes Linux 6.7.
func (t table) skipUnused(page *uint64, end uint64) bool {
	const pagemapScan, isPresent, isSwapped = 0xc0606610, 1 << 3, 1 << 4
	// A struct pm_scan_arg, and room for the one struct page_region that it asks for.
	scan := struct {
		size, flags, start, end, walkEnd uint64
		regions                          *[3]uint64
		count, pages, _, _, anyOf, _     uint64
	}{start: *page * uint64(pageSize), end: end * uint64(pageSize), regions: new([3]uint64), count: 1, pages: 1, anyOf: isPresent | isSwapped}
	scan.size, scan.regions[0] = uint64(unsafe.Sizeof(scan)), scan.end
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(t), pagemapScan, uintptr(unsafe.Pointer(&scan)))
	if errno == 0 {
		*page = scan.regions[0] / uint64(pageSize)
	}
	return errno == 0
}

func (t table) close() {
	if t >= 0 {
		unix.Close(int(t))
	}
}

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }

func readProc(pid int, name string) string { return cgroup.Read("/proc/"+strconv.Itoa(pid), name) }
