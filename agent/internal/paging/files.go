package paging

import (
	"context"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"unsafe"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"
)

// Of a function's tmpfs mounts only so many entries are looked at, and of a file only so many bytes.
const mostEntries, longestView = 4096, 16 << 30

// The filesystems that answer without a server, which might be stalled.
var inRAM, onThisNode = []string{"tmpfs"}, []string{"tmpfs", "overlay", "ext2", "ext3", "ext4", "xfs", "btrfs", "zfs", "f2fs", "erofs", "squashfs"}

// sharedMemoryMount holds shared memory that has no name, and is in no process's list of mounts.
var sharedMemoryMount = sync.OnceValue(func() uint64 {
	fd, _ := unix.MemfdCreate("spes", unix.MFD_CLOEXEC)
	defer unix.Close(fd)
	return statOf(fd, "").Mnt_id
})

// statOf asks no server, and follows no link.
func statOf(fd int, path string) (stat unix.Statx_t) {
	_ = unix.Statx(fd, path, unix.AT_EMPTY_PATH|unix.AT_STATX_DONT_SYNC|unix.AT_SYMLINK_NOFOLLOW, unix.STATX_BASIC_STATS|unix.STATX_MNT_ID, &stat)
	return stat
}

// mounts returns the mount points of these kinds, by their ids.
func (p process) mounts(kinds []string) map[uint64]string {
	points := map[uint64]string{sharedMemoryMount(): ""}
	all, _ := procfs.GetProcMounts(p.pid)
	for _, mount := range all {
		if slices.Contains(kinds, mount.FSType) {
			points[uint64(mount.MountID)] = mount.MountPoint
		}
	}
	return points
}

// localMounts remembers the mounts on this node of each family of processes.
type localMounts map[object]map[uint64]string

func (known localMounts) of(p process) map[uint64]string {
	if known[p.family] == nil {
		known[p.family] = p.mounts(onThisNode)
	}
	return known[p.family]
}

func (p process) linkTo(mapping *procfs.ProcMap) string {
	return procPath(p.pid, fmt.Sprintf("map_files/%x-%x", mapping.StartAddr, mapping.EndAddr))
}

// view is a function's file, mapped into the agent. It is never read, only given advice.
type view struct {
	object
	fd     int
	memory []byte
}

// openView takes only a regular file on one of the mounts, wherever the path has led.
func openView(path string, mounts map[uint64]string, seen map[object]bool) (v view, opened bool) {
	handle, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return v, false
	}
	defer unix.Close(handle)
	stat := statOf(handle, "")
	v.object = objectOf(uint64(stat.Dev_major), uint64(stat.Dev_minor), stat.Ino)
	if _, allowed := mounts[stat.Mnt_id]; !allowed || stat.Mode&unix.S_IFMT != unix.S_IFREG || stat.Size == 0 || seen[v.object] {
		return v, false
	}
	if seen != nil {
		seen[v.object] = true
	}
	if v.fd, err = unix.Open(fmt.Sprint("/proc/self/fd/", handle), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0); err != nil {
		return v, false
	}
	// The chunk after the end is for cached.
	if v.memory, err = unix.Mmap(v.fd, 0, int((int64(min(stat.Size, longestView))/pageSize+1+chunkPages)*pageSize), unix.PROT_READ, unix.MAP_SHARED); err != nil {
		unix.Close(v.fd)
	}
	return v, err == nil
}

func (v view) base() uintptr { return uintptr(unsafe.Pointer(&v.memory[0])) }

func (v view) close() {
	_ = unix.Munmap(v.memory)
	unix.Close(v.fd)
}

func (v view) whole() (all pageSet) {
	for page := uint64(0); int64(page+chunkPages)*pageSize < int64(len(v.memory)); page += chunkPages {
		all.add(chunk{v.page(page).key, 1<<chunkPages - 1})
	}
	return all
}

// cached returns the pages that are in RAM. To one who may not know, the kernel says that all are.
func (v view) cached() (pages pageSet) {
	states := make([]byte, int64(len(v.memory))/pageSize)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, v.base(), uintptr(len(v.memory)), uintptr(unsafe.Pointer(&states[0])))
	if errno != 0 || !slices.Contains(states, 0) {
		return nil
	}
	for page, state := range states {
		if state&1 != 0 {
			pages.add(v.page(uint64(page)))
		}
	}
	return pages
}

// pagesOf returns what pieces of this file map.
func (v view) pagesOf(pieces []piece) pageSet {
	var pages unsorted
	for _, piece := range pieces {
		for offset := range piece.offsets() {
			pages.add(v.page(piece.firstPage() + offset - uint64(int64(piece.mapping.StartAddr)-piece.mapping.Offset)/uint64(pageSize)))
		}
	}
	return pages.sorted()
}

// eachRunOf maps the pages, and visits those that the accounts are charged for. It joins neighbours,
// because a large folio is reached only by a call that covers it.
func (v view) eachRunOf(ctx context.Context, accounts []uint64, pages pageSet, visit func([]byte)) {
	owners, pagemap := openTable("/proc/kpagecgroup"), openTable(procPath(self.pid, "pagemap"))
	defer owners.close()
	defer pagemap.close()
	var from, until uintptr
	flush := func() {
		if until > from {
			visit(v.memory[from:until])
		}
	}
	for run := range whileLive(ctx, pages.spans(0)) {
		_ = unix.Madvise(v.memory[run.start:][:run.length], unix.MADV_POPULATE_READ)
		entries := make([]uint64, int64(run.length)/pageSize)
		pagemap.read(uint64(v.base()+run.start)/uint64(pageSize), entries)
		for at, entry := range entries {
			if page := run.start + uintptr(at)*uintptr(pageSize); slices.Contains(accounts, owners.at(entry&pageFrame)) {
				if page != until {
					flush()
					from = page
				}
				until = page + uintptr(pageSize)
			}
		}
	}
	flush()
}

// eachSegment visits the shared memory that the processes map, and the files on their tmpfs mounts.
// Swapped pages of those leave no trace in any process.
func eachSegment(ctx context.Context, processes []process, visit func(view)) {
	seen, mountsOf, entries := map[object]bool{}, map[object]map[uint64]string{}, 0
	try := func(path string, mounts map[uint64]string) {
		if v, opened := openView(path, mounts, seen); opened {
			defer v.close()
			visit(v)
		}
	}
	for p := range whileLive(ctx, processes) {
		if mountsOf[p.family] == nil {
			mountsOf[p.family] = p.mounts(inRAM)
			for id, point := range mountsOf[p.family] {
				_ = filepath.WalkDir(procPath(p.pid, "root")+point+"/", func(path string, entry fs.DirEntry, err error) error {
					if entries++; err != nil || entries > mostEntries || ctx.Err() != nil || entry.IsDir() && statOf(unix.AT_FDCWD, path).Mnt_id != id {
						return fs.SkipDir
					} else if entry.Type().IsRegular() {
						try(path, mountsOf[p.family])
					}
					return nil
				})
			}
		}
		for _, mapping := range p.mappings() {
			if mapping.Perms.Shared {
				try(p.linkTo(mapping), mountsOf[p.family])
			}
		}
	}
}

// filesInUse returns links to all that a process maps or has open.
func (p process) filesInUse() (links []string) {
	for _, dir := range []string{"map_files", "fd"} {
		entries, _ := os.ReadDir(procPath(p.pid, dir))
		for _, entry := range entries {
			links = append(links, procPath(p.pid, dir+"/"+entry.Name()))
		}
	}
	return links
}
