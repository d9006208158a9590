package state

import (
	"bytes"
	"slices"
)

// maxDepth is far beyond any real tree, and keeps a chain of bad pages from exhausting the stack.
const maxDepth = 32

// verifier proves a file sound before bbolt sees it: each page is used exactly once, the keys are
// in order, and every record passes its checksum.
type verifier struct {
	file    pageFile
	used    []bool
	lastKey []byte
	index   index
}

// verify reads the whole file, and returns its index.
func verify(path string) (index, error) {
	file, err := openPages(path)
	if err != nil {
		return index{}, err
	}
	defer file.Close()
	v := verifier{file: file, index: index{members: map[serial]member{}}}
	m, err := v.metas()
	if err == nil {
		err = v.root(m.root)
	}
	if err == nil {
		err = v.freelist(m.freelist)
	}
	if err != nil {
		return index{}, err
	}
	if lost := slices.Index(v.used, false); lost >= 0 {
		return index{}, damaged("page %d is neither used nor free", lost)
	}
	if v.index.slot == 0 {
		return index{}, damaged("it has no header")
	}
	slices.SortFunc(v.index.frames, bySlot)
	return v.index, nil
}

// metas wants both copies sound. bbolt would fall back on the older one and say nothing.
func (v *verifier) metas() (newest meta, err error) {
	for id := range uint64(2) {
		p, err := v.file.read(id)
		if err != nil {
			return meta{}, err
		}
		m, ok := p.meta()
		if !ok {
			return meta{}, damaged("page %d is not a valid meta page", id)
		}
		if m.transaction >= newest.transaction {
			newest = m
		}
	}
	if newest.pages > v.file.pages {
		return meta{}, damaged("it has %d of its %d pages", v.file.pages, newest.pages)
	}
	v.used = make([]bool, newest.pages)
	return newest, v.claim(0, 1)
}

func (v *verifier) claim(first, last uint64) error {
	for id := first; id <= last; id++ {
		if id >= uint64(len(v.used)) || v.used[id] {
			return damaged("page %d is out of range or used twice", id)
		}
		v.used[id] = true
	}
	return nil
}

func (v *verifier) take(id uint64) (page, error) {
	p, err := v.file.read(id)
	if err != nil {
		return nil, err
	}
	return p, v.claim(id, id+p.overflow())
}

func (v *verifier) root(id uint64) error {
	p, err := v.take(id)
	if err != nil {
		return err
	}
	e, ok := p.element(0)
	if !ok || p.flags() != leafPage || p.count() != 1 || e.flags != bucketElement || string(e.key) != bucketName {
		return damaged("its bucket is missing")
	}
	top, inline := e.inline()
	switch {
	case inline && (top.flags() != leafPage || top.id() != 0 || top.overflow() != 0), !inline && len(e.value) != bucketHeader:
		return damaged("its bucket has a bad header")
	case !inline:
		if top, err = v.take(native.Uint64(e.value)); err != nil {
			return err
		}
	}
	return v.tree(top, nil, 0)
}

// tree checks p and all below it. first is the key under which its parent lists it.
func (v *verifier) tree(p page, first []byte, depth int) error {
	if depth > maxDepth || p.count() == 0 || p.flags() != leafPage && p.flags() != branchPage {
		return damaged("page %d does not belong in the tree", p.id())
	}
	// Elements are packed, so a wrong count or size shows as a gap.
	end := uint64(pageHeader + p.count()*elementSize)
	for i := range p.count() {
		e, ok := p.element(i)
		if !ok || e.start != end || e.flags != 0 || i == 0 && depth > 0 && !bytes.Equal(e.key, first) {
			return damaged("page %d has a bad element", p.id())
		}
		end = e.end
		if p.flags() == leafPage {
			if err := v.record(e); err != nil {
				return err
			}
			continue
		}
		child, err := v.take(e.child)
		if err == nil {
			err = v.tree(child, e.key, depth+1)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (v *verifier) record(raw element) error {
	e, _, err := unseal(raw.key, raw.value)
	if err != nil {
		return err
	}
	if bytes.Compare(e.key, v.lastKey) <= 0 {
		return damaged("its keys are out of order")
	}
	v.lastKey = e.key
	switch e.key[0] {
	case kindHeader:
		v.index.header, err = decodeHeader(e)
	case kindFunction:
		f, err := decodeFunction(e)
		v.index.members[serial(e.number())] = member{f.ID, f.Name}
		return err
	case kindFrame:
		frame, _, err := decodeFrame(e, nil)
		v.index.lastSeq = e.number()
		v.index.frames = append(v.index.frames, place{frame.Slot, e.number()})
		return err
	}
	return err
}

func (v *verifier) freelist(id uint64) error {
	p, err := v.take(id)
	if err != nil {
		return err
	}
	ids, count := p[pageHeader:], uint64(p.count())
	if count == 0xFFFF { // too many for the header: the count comes first
		ids, count = ids[8:], native.Uint64(ids)
	}
	if p.flags() != freelistPage || count > uint64(len(ids)/8) {
		return damaged("its list of free pages is unreadable")
	}
	for i := range count {
		free := native.Uint64(ids[8*i:])
		if err := v.claim(free, free); err != nil {
			return err
		}
	}
	return nil
}
