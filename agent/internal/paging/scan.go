package paging

import (
	"context"
	"strconv"
	"strings"
	"unsafe"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Bits of an entry in /proc/PID/pagemap.
const (
	pagePresent   = 1 << 63
	pageSwapped   = 1 << 62
	pageOfFile    = 1 << 61
	pageExclusive = 1 << 56
	pageFrame     = 1<<55 - 1
)

// sparseMapping is the size past which a mapping is not scanned page by page.
const sparseMapping = 64 << 30

// layout is where the pages of some processes are.
type layout struct {
	// anonymous and file are mapped. Shared memory counts as a file.
	anonymous, file pageSet
	// swapped pages may still be in the swap cache.
	swapped pageSet
	// copied is the part of the heap that lies in files' mappings. Advice to read it reads the file
	// instead, so only a touch brings it back.
	copied pageSet
}

func (l layout) mapped() pageSet { return l.anonymous.union(l.file) }

func (l layout) heap() pageSet { return l.anonymous.union(l.swapped) }

// with returns what either layout has.
func (l layout) with(other layout) layout {
	return layout{l.anonymous.union(other.anonymous), l.file.union(other.file), l.swapped.union(other.swapped), l.copied.union(other.copied)}
}

// scan takes pids in ascending order. What it returns after ctx has ended is incomplete.
func scan(ctx context.Context, pids []int) (found layout) {
	for _, pid := range pids {
		found.scanProcess(ctx, pid)
	}
	return found
}

func (l *layout) scanProcess(ctx context.Context, pid int) {
	process, err := procfs.NewProc(pid)
	if err != nil {
		return
	}
	mappings, _ := process.ProcMaps()
	pagemap := openTable(procPath(pid, "pagemap"))
	defer pagemap.close()
	var entries [2048]uint64
	done := uint64(0)
	for _, mapping := range mappings {
		if !mapping.Perms.Read || mapping.EndAddr-mapping.StartAddr > sparseMapping || isDevice(mapping.Pathname) {
			continue
		}
		// Mappings that change while they are listed may overlap.
		page, end := max(done, uint64(mapping.StartAddr)/uint64(pageSize)), uint64(mapping.EndAddr)/uint64(pageSize)
		for page < end && ctx.Err() == nil {
			batch := entries[:min(uint64(len(entries)), end-page)]
			if !pagemap.read(page, batch) {
				break
			}
			for _, entry := range batch {
				if entry&(pagePresent|pageSwapped) != 0 {
					l.add(chunkKey(pid, page), 1<<(page%chunkPages), entry, mapping.Inode != 0)
				}
				page++
			}
		}
		done = page
	}
}

func (l *layout) add(key, page, entry uint64, inFile bool) {
	switch entry & (pagePresent | pageSwapped | pageOfFile) {
	case pagePresent:
		l.anonymous.add(key, page)
	case pagePresent | pageOfFile:
		l.file.add(key, page)
	case pageSwapped:
		l.swapped.add(key, page)
	}
	if inFile && entry&pageOfFile == 0 {
		l.copied.add(key, page)
	}
}

// isDevice tells a mapping that is best not touched: a driver's, or one of the kernel's own.
func isDevice(path string) bool {
	if name, inDev := strings.CutPrefix(path, "/dev/"); inDev {
		return !strings.HasPrefix(name, "shm/") && !strings.HasPrefix(name, "zero")
	}
	return strings.HasPrefix(path, "[v") || strings.HasPrefix(path, "anon_inode:")
}

// mappedPage is a page with its entry in the pagemap.
type mappedPage struct {
	key, page, entry uint64
}

// lookUp returns those of the pages that are mapped.
func lookUp(pages pageSet) (mapped []mappedPage) {
	var entries [chunkPages]uint64
	for pid, own := range pages.byProcess() {
		pagemap := openTable(procPath(pid, "pagemap"))
		for _, c := range own {
			if !pagemap.read(c.firstPage(), entries[:]) {
				continue
			}
			for offset := range c.offsets() {
				if entries[offset]&pagePresent != 0 {
					mapped = append(mapped, mappedPage{c.key, 1 << offset, entries[offset]})
				}
			}
		}
		pagemap.close()
	}
	return mapped
}

// stillMapped is much cheaper than a scan.
func stillMapped(pages pageSet) (mapped pageSet) {
	for batch := range pages.batches() {
		for _, found := range lookUp(batch) {
			mapped.add(found.key, found.page)
		}
	}
	return mapped
}

// table is a file of the kernel's with 64 bits for each page. One that could not be opened fails every read.
type table int

func openTable(path string) table {
	fd, err := unix.Open(path, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return -1
	}
	return table(fd)
}

func (t table) read(index uint64, entries []uint64) bool {
	n, _ := unix.Pread(int(t), unsafe.Slice((*byte)(unsafe.Pointer(&entries[0])), 8*len(entries)), int64(8*index))
	return n == 8*len(entries)
}

// ofFrame returns the entry for a mapped page's frame. Frames are hidden without CAP_SYS_ADMIN.
func (t table) ofFrame(page mappedPage) (entry uint64, known bool) {
	var entries [1]uint64
	known = page.entry&pageFrame != 0 && t.read(page.entry&pageFrame, entries[:])
	return entries[0], known
}

func (t table) close() {
	if t >= 0 {
		unix.Close(int(t))
	}
}

func procPath(pid int, name string) string { return "/proc/" + strconv.Itoa(pid) + "/" + name }
