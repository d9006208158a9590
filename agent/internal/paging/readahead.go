package paging

import (
	"context"
	"slices"

	"golang.org/x/sys/unix"
)

// DropReadAhead frees the pages of the function's programs that it is charged for and nobody maps.
// One fault may read 8 MiB of them. If they were taken a short while before, the kernel ranks them
// above the pages in use, so reclaim would take those and cause the next such fault.
func (p *Pager) DropReadAhead(ctx context.Context) {
	defer p.node.moved()
	_, pieces := p.survey(ctx)
	accounts := p.note(func(f *figures) { f.noteWhole(p.group.Memory()) }).accounts
	// What a pinned neighbour has open stays.
	defer p.lend(ctx, nil)()
	mounts := localMounts{}
	for _, pieces := range byFile(pieces, func(in piece) bool { return in.mapping.Inode != 0 }) {
		at := slices.IndexFunc(pieces, func(in piece) bool { return in.mapping.Perms.Execute })
		if at < 0 || ctx.Err() != nil {
			continue
		}
		code := pieces[at]
		if v, opened := openView(code.linkTo(code.mapping), mounts.of(code.process), nil); opened {
			// Advice reaches only what is mapped, and passes over what another maps too.
			v.eachRunOf(ctx, accounts, v.cached().minus(v.pagesOf(pieces)), func(own []byte) { _ = unix.Madvise(own, unix.MADV_PAGEOUT) })
			v.close()
		}
	}
}
