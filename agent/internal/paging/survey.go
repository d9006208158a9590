package paging

import (
	"context"
	"math/bits"
	"slices"
	"strings"

	"github.com/prometheus/procfs"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

// piece is the mapped pages of a file in one chunk of a process. One of them stands for all.
type piece struct {
	process
	chunk
	mapping *procfs.ProcMap
	entry   uint64
	// foreign is charged to no function, as a fresh image is to containerd. lent is charged to this
	// one, and mapped by an outsider too.
	foreign, lent bool
}

// survey finds what the function maps, and whose its files' pages are.
func (p *Pager) survey(ctx context.Context) (mapped pageSet, pieces []piece) {
	p.known = p.group.Processes()
	sharers := map[uint64]uint64{}
	for _, process := range processesOf(p.known) {
		var own unsorted
		process.scan(ctx, func(in *procfs.ProcMap, page chunk, entry uint64) {
			if entry&pagePresent == 0 {
				return
			}
			// No cgroup is charged for explicit huge pages either.
			if own.add(page); entry&pageOfFile == 0 && (in.Inode == 0 || !strings.Contains(in.Pathname, "hugepage")) {
				return
			}
			if last := len(pieces) - 1; last < 0 || pieces[last].mapping != in || pieces[last].key != page.key {
				pieces = append(pieces, piece{process: process, chunk: page, mapping: in, entry: entry})
			}
			last := &pieces[len(pieces)-1]
			if last.pages |= page.pages; entry&pageExclusive == 0 {
				last.entry = entry
				sharers[entry&pageFrame]++
			}
		})
		mapped = mapped.union(own.sorted())
	}

	if ctx.Err() != nil {
		return nil, nil
	}
	accounts, managed := accountsOf(p.group), map[uint64]bool{}
	p.note(func(f *figures) { f.accounts = accounts })
	for _, other := range p.node.allPagers() {
		for _, account := range other.note(nil).accounts {
			managed[account] = true
		}
	}
	owners, counts := openTable("/proc/kpagecgroup"), openTable("/proc/kpagecount")
	defer owners.close()
	defer counts.close()
	var foreign int64
	for at := range pieces {
		piece, frame := &pieces[at], pieces[at].entry&pageFrame
		owner, users := owners.at(frame), max(1, counts.at(frame))
		piece.lent = slices.Contains(accounts, owner) && users > max(1, sharers[frame])
		if piece.foreign = frame != 0 && !managed[owner]; piece.foreign {
			foreign += int64(bits.OnesCount64(piece.pages)) * pageSize / int64(users)
		}
	}
	helpers := helpersOf(p.group)
	p.note(func(f *figures) { f.foreign, f.helpers = foreign, helpers })
	return mapped, pieces
}

// accountsOf returns the inodes by which /proc/kpagecgroup names the group's cgroups.
func accountsOf(group *cgroup.Group) (inodes []uint64) {
	for _, dir := range cgroup.Tree(string(group.Account)) {
		inodes = append(inodes, statOf(unix.AT_FDCWD, dir).Ino)
	}
	return inodes
}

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
		var from uintptr
		var own []byte
		for _, run := range pages.spans(v.base()) {
			// Another's pages are not locked, since its own limit may need them to go.
			memory := v.memory[run.start-v.base():][:run.length]
			if ctx.Err() != nil || unix.Madvise(memory, unix.MADV_POPULATE_READ) != nil ||
				!slices.Contains(accounts, owners.at(pagemap.at(uint64(run.start)/uint64(pageSize))&pageFrame)) {
				continue
			}
			// A large folio is locked only by a call that covers it.
			if run.start != from+uintptr(len(own)) {
				lock(own)
				from, own = run.start, memory[:0]
			}
			own = own[:len(own)+len(memory)]
		}
		lock(own)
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
	for _, other := range p.node.allPagers() {
		if !other.Pinned.Load() || ctx.Err() != nil {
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
