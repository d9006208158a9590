package paging

import (
	"context"

	"golang.org/x/sys/unix"
)

// mostMappings keeps the agent well within vm.max_map_count: a lock may split a mapping in three.
const mostMappings = 16384

// lend locks the pages that this function is charged for and others use, until release. Reclaim
// ignores another cgroup's use of a page. Those that the agent maps are safe from advice as well.
func (p *Pager) lend(ctx context.Context, pieces []piece) (release func()) {
	var views []view
	accounts := p.note(nil).accounts
	// The function keeps half of the room that its limit could find by dropping files.
	mayLock, mappings := (p.group.Left()+p.group.Memory().FileBacked)/2, int64(0)
	mayMap := func() bool {
		mappings++
		return p.node.mappings.Add(1) < mostMappings && ctx.Err() == nil
	}
	hold := func(v view, pages pageSet) {
		views = append(views, v)
		// Another's pages are not locked, since its own limit may need them to go.
		v.eachRunOf(ctx, accounts, pages, func(own []byte) {
			if mayLock -= int64(len(own)); mayLock >= 0 && mayMap() {
				_ = unix.Mlock(own)
			}
		})
	}
	mounts := localMounts{}
	open := func(in process, link string, seen map[object]bool) (view, bool) {
		if !mayMap() {
			return view{}, false
		}
		return openView(link, mounts.of(in), seen)
	}
	for _, pieces := range byFile(pieces, func(in piece) bool { return in.lent }) {
		if v, opened := open(pieces[0].process, pieces[0].linkTo(pieces[0].mapping), nil); opened {
			hold(v, v.pagesOf(pieces).intersect(v.cached()))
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
