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

// byFile groups the pieces that pass.
func byFile(pieces []piece, passes func(piece) bool) map[object][]piece {
	files := map[object][]piece{}
	for _, piece := range pieces {
		if passes(piece) {
			file := objectOf(piece.mapping.Dev, piece.mapping.Inode)
			files[file] = append(files[file], piece)
		}
	}
	return files
}

// survey finds what the function maps, and whose its files' pages are.
func (p *Pager) survey(ctx context.Context) (mapped pageSet, pieces []piece) {
	p.known = p.group.Processes()
	sharers := map[uint64]uint64{}
	var copied unsorted
	var inSwap traffic
	var lastEntry uint64
	for _, process := range processesOf(p.known) {
		var own unsorted
		process.scan(ctx, func(in *procfs.ProcMap, page chunk, entry uint64) {
			if in.Inode != 0 && entry&pageOfFile == 0 && !in.Perms.Shared {
				copied.add(page)
			}
			joins := adjoinInSwap(lastEntry, entry)
			if lastEntry = entry; entry&pagePresent == 0 {
				if inSwap.pages++; !joins {
					inSwap.requests++
				}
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
	p.copied = copied.sorted().bounded()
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
	p.note(func(f *figures) { f.foreign, f.helpers, f.inSwap = foreign, helpers, inSwap })
	return mapped, pieces
}

// accountsOf returns the inodes by which /proc/kpagecgroup names the group's cgroups.
func accountsOf(group *cgroup.Group) (inodes []uint64) {
	for _, dir := range cgroup.Tree(string(group.Account)) {
		inodes = append(inodes, statOf(unix.AT_FDCWD, dir).Ino)
	}
	return inodes
}
