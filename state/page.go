package state

import (
	"encoding/binary"
	"errors"
	"hash/fnv"
	"os"
)

// bbolt trusts its pages. A bad one makes it panic, fault, loop, overflow its stack or overwrite
// live data, and its own Check does the same in a goroutine where nothing can recover. So this
// file reads version 2 of its layout directly, checking every bound.
const (
	pageSize     = 4096
	pageHeader   = 16 // id, flags, count, overflow
	elementSize  = 16
	bucketHeader = 16 // root page, sequence; a root of zero means that the page follows inline

	branchPage   = 0x01
	leafPage     = 0x02
	metaPage     = 0x04
	freelistPage = 0x10

	bucketElement = 0x01
)

var (
	native        = binary.NativeEndian
	errNotRegular = errors.New("not a regular file")
)

// page is at least pageHeader bytes long, and includes its overflow.
type page []byte

func (p page) id() uint64       { return native.Uint64(p) }
func (p page) flags() uint16    { return native.Uint16(p[8:]) }
func (p page) count() int       { return int(native.Uint16(p[10:])) }
func (p page) overflow() uint64 { return uint64(native.Uint32(p[12:])) }

// element has a child in a branch page, and flags and a value in a leaf.
type element struct {
	key, value []byte
	flags      uint32
	child      uint64
	start, end uint64 // of the key and value, in the page
}

func (p page) element(i int) (e element, ok bool) {
	at := uint64(pageHeader + i*elementSize)
	if at+elementSize > uint64(len(p)) {
		return e, false
	}
	field := func(n uint64) uint64 { return uint64(native.Uint32(p[at+4*n:])) }
	var keyEnd uint64
	if p.flags() == branchPage {
		e.start, e.child = at+field(0), native.Uint64(p[at+8:])
		keyEnd = e.start + field(1)
		e.end = keyEnd
	} else {
		e.flags, e.start = uint32(field(0)), at+field(1)
		keyEnd = e.start + field(2)
		e.end = keyEnd + field(3)
	}
	if e.end > uint64(len(p)) {
		return e, false
	}
	e.key, e.value = p[e.start:keyEnd], p[keyEnd:e.end]
	return e, true
}

// inline returns the page of a bucket that is small enough to live in its parent's element.
func (e element) inline() (page, bool) {
	if e.flags != bucketElement || len(e.value) < bucketHeader+pageHeader || native.Uint64(e.value) != 0 {
		return nil, false
	}
	return e.value[bucketHeader:], true
}

// meta is the state of the file after one transaction.
type meta struct{ root, freelist, pages, transaction uint64 }

func (p page) meta() (meta, bool) {
	const magic, version, summed = 0xED0CDAED, 2, 56
	b := p[pageHeader:]
	sum := fnv.New64a()
	sum.Write(b[:summed])
	ok := p.flags() == metaPage && native.Uint32(b) == magic && native.Uint32(b[4:]) == version &&
		native.Uint32(b[8:]) == pageSize && native.Uint64(b[summed:]) == sum.Sum64()
	return meta{native.Uint64(b[16:]), native.Uint64(b[32:]), native.Uint64(b[40:]), native.Uint64(b[48:])}, ok
}

type pageFile struct {
	*os.File
	pages uint64
}

func openPages(path string) (pageFile, error) {
	file, err := os.Open(path)
	if err != nil {
		return pageFile{}, err
	}
	info, err := file.Stat()
	if err == nil && !info.Mode().IsRegular() {
		err = &os.PathError{Op: "use", Path: path, Err: errNotRegular}
	}
	if err != nil {
		file.Close()
		return pageFile{}, err
	}
	return pageFile{file, uint64(info.Size()) / pageSize}, nil
}

func (f pageFile) read(id uint64) (page, error) {
	if id >= f.pages {
		return nil, damaged("it ends before page %d", id)
	}
	p := make(page, pageSize)
	_, err := f.ReadAt(p, int64(id)*pageSize)
	if err == nil && (p.id() != id || p.overflow() >= f.pages-id) {
		return nil, damaged("page %d has a bad header", id)
	}
	if err == nil && p.overflow() > 0 {
		p = make(page, (p.overflow()+1)*pageSize)
		_, err = f.ReadAt(p, int64(id)*pageSize)
	}
	if err != nil {
		return nil, damaged("page %d: %v", id, err)
	}
	return p, nil
}
