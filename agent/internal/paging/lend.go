package paging

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"
)

// mostMappings keeps the agent well within vm.max_map_count: a lock may split a mapping in three.
const mostMappings = 16384

// lend locks the pages that this function is charged for and others use, until release. Reclaim
// ignores another cgroup's use of a page. Those that the agent maps are safe from advice as well.
func (p *Pager) lend(ctx context.Context, pieces []piece) (release func()) {
	var views []view
	accounts, owners, pagemap := p.note(nil).accounts, openTable("/proc/kpagecgroup"), openTable(procPath(self.pid, "pagemap"))
	defer owners.close()
	defer pagemap.close()
	// The function keeps half of the room that its limit could find by dropping files.
	mayLock, mappings := (p.group.Left()+p.group.Memory().FileBacked)/2, int64(0)
	mayMap := func() bool {
		mappings++
		return p.node.mappings.Add(1) < mostMappings && ctx.Err() == nil
	}
	lock := func(own []byte) {
		if mayLock -= int64(len(own)); len(own) > 0 && mayLock >= 0 && mayMap() {
			_ = unix.Mlock(own)
		}
	}
	hold := func(v view, pages pageSet) {
		views = append(views, v)
		var from, until uintptr
		for run := range whileLive(ctx, pages.spans(0)) {
			_ = unix.Madvise(v.memory[run.start:][:run.length], unix.MADV_POPULATE_READ)
			entries := make([]uint64, int64(run.length)/pageSize)
			pagemap.read(uint64(v.base()+run.start)/uint64(pageSize), entries)
			for at, entry := range entries {
				// Another's pages are not locked, since its own limit may need them to go.
				if page := run.start + uintptr(at)*uintptr(pageSize); slices.Contains(accounts, owners.at(entry&pageFrame)) {
					// A large folio is locked only by a call that covers it.
					if page != until {
						lock(v.memory[from:until])
						from = page
					}
					until = page + uintptr(pageSize)
				}
			}
		}
		lock(v.memory[from:until])
	}

	lent, mountsOf := map[object][]piece{}, map[object]map[uint64]string{}
	for _, piece := range pieces {
		if piece.lent {
			file := objectOf(piece.mapping.Dev, piece.mapping.Inode)
			lent[file] = append(lent[file], piece)
		}
	}
	open := func(in process, link string, seen map[object]bool) (view, bool) {
		if !mayMap() {
			return view{}, false
		} else if mountsOf[in.family] == nil {
			mountsOf[in.family] = in.mounts(onThisNode)
		}
		return openView(link, mountsOf[in.family], seen)
	}
	for _, pieces := range lent {
		if v, opened := open(pieces[0].process, pieces[0].linkTo(pieces[0].mapping), nil); opened {
			var pages unsorted
			for _, piece := range pieces {
				for offset := range piece.offsets() {
					pages.add(v.page(piece.firstPage() + offset - uint64(int64(piece.mapping.StartAddr)-piece.mapping.Offset)/uint64(pageSize)))
				}
			}
			hold(v, pages.sorted().intersect(v.cached()))
		}
	}
	seen := map[object]bool{}
	for other := range whileLive(ctx, p.node.allPagers()) {
		if !other.Pinned.Load() {
			continue
		}
		for _, process := range processesOf(other.group.Processes()) {
			for _, link := range process.filesInUse() {
				if v, opened := open(process, link, seen); opened {
					hold(v, v.cached())
				}
			}
		}
	}
	return func() {
		for _, v := range views {
			v.close()
		}
		p.node.mappings.Add(-mappings)
	}
}
