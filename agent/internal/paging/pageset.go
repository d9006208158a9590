package paging

import (
	"fmt"
	"hash/maphash"
	"iter"
	"math/bits"
	"os"
	"slices"
	"sort"
)

var pageSize = int64(os.Getpagesize())

const (
	chunkPages = 64
	// objectShift leaves room below an object for the chunks of a 57-bit address space.
	objectShift = 40
	// maxChunks bounds each set that is remembered: 256 KiB, which describe 4 GiB.
	maxChunks = 16384
	// batchChunks is how much is paged between two looks at whether to go on.
	batchChunks = 8
)

// object is what pages belong to: the address space that forks have in common, or a file in RAM. Two
// that get the same number only cost each other some reads.
type object uint64

var objectSeed = maphash.MakeSeed()

func objectOf(identity ...uint64) object {
	return object(maphash.String(objectSeed, fmt.Sprint(identity)) >> objectShift << objectShift)
}

// chunk is some of 64 neighbouring pages.
type chunk struct {
	// key is the object, and below it the first page's number divided by chunkPages.
	key   uint64
	pages uint64
}

func (o object) page(number uint64) chunk {
	return chunk{uint64(o) | number/chunkPages, 1 << (number % chunkPages)}
}

func (c chunk) firstPage() uint64 { return c.key & (1<<objectShift - 1) * chunkPages }

// offsets yields the place in the chunk of each of its pages.
func (c chunk) offsets() iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		for rest := c.pages; rest != 0 && yield(uint64(bits.TrailingZeros64(rest))); {
			rest &= rest - 1
		}
	}
}

// pageSet is chunks that are not empty, in the order of their keys. Only add changes a set, so sets
// may share their chunks.
type pageSet []chunk

// add takes pages that lie no earlier than the last chunk.
func (s *pageSet) add(c chunk) {
	if last := len(*s) - 1; last >= 0 && (*s)[last].key == c.key {
		(*s)[last].pages |= c.pages
	} else if c.pages != 0 {
		*s = append(*s, c)
	}
}

func (s pageSet) bytes() int64 {
	pages := 0
	for _, c := range s {
		pages += bits.OnesCount64(c.pages)
	}
	return int64(pages) * pageSize
}

func (s pageSet) union(other pageSet) pageSet {
	return s.combine(other, func(a, b uint64) uint64 { return a | b })
}

func (s pageSet) intersect(other pageSet) pageSet {
	return s.combine(other, func(a, b uint64) uint64 { return a & b })
}

func (s pageSet) minus(other pageSet) pageSet {
	return s.combine(other, func(a, b uint64) uint64 { return a &^ b })
}

func (s pageSet) combine(other pageSet, operation func(a, b uint64) uint64) (result pageSet) {
	for len(s) > 0 || len(other) > 0 {
		switch {
		case len(other) == 0 || len(s) > 0 && s[0].key < other[0].key:
			result.add(chunk{s[0].key, operation(s[0].pages, 0)})
			s = s[1:]
		case len(s) == 0 || other[0].key < s[0].key:
			result.add(chunk{other[0].key, operation(0, other[0].pages)})
			other = other[1:]
		default:
			result.add(chunk{s[0].key, operation(s[0].pages, other[0].pages)})
			s, other = s[1:], other[1:]
		}
	}
	return result
}

// transform replaces the pages of each chunk.
func (s pageSet) transform(replace func(chunk) uint64) (result pageSet) {
	for _, c := range s {
		result.add(chunk{c.key, replace(c)})
	}
	return result
}

func (s pageSet) of(o object) pageSet {
	from := sort.Search(len(s), func(at int) bool { return s[at].key >= uint64(o) })
	until := sort.Search(len(s), func(at int) bool { return s[at].key > uint64(o)|(1<<objectShift-1) })
	return s[from:until:until]
}

func (s pageSet) pagesAt(key uint64) uint64 {
	if at := sort.Search(len(s), func(at int) bool { return s[at].key >= key }); at < len(s) && s[at].key == key {
		return s[at].pages
	}
	return 0
}

// bounded returns a copy to keep.
func (s pageSet) bounded() pageSet { return slices.Clone(s[:min(len(s), maxChunks)]) }

// span is a range of another process's memory, laid out as struct iovec.
type span struct {
	start, length uintptr
}

// spans returns the pages of an object that begins at base as runs. None is longer than a chunk,
// since the kernel cuts short a long read ahead in a file.
func (s pageSet) spans(base uintptr) (runs []span) {
	for _, c := range s {
		for rest := c.pages; rest != 0; {
			start := bits.TrailingZeros64(rest)
			length := bits.TrailingZeros64(^(rest >> start))
			runs = append(runs, span{base + uintptr(c.firstPage()+uint64(start))*uintptr(pageSize), uintptr(length) * uintptr(pageSize)})
			rest &^= (1<<length - 1) << start
		}
	}
	return runs
}
