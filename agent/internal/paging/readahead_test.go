package paging

import (
	"os"
	"testing"
)

func TestOnlyItsOwnUnusedReadAheadIsDropped(t *testing.T) {
	for name, c := range map[string]struct {
		before      func(*subject)
		least, most int64
	}{
		"its own":          {func(*subject) {}, heapBytes / 8, heapBytes / 4},
		"another's charge": {func(s *subject) { must(os.ReadFile(s.file)) }, heapBytes, heapBytes},
		"open in a pinned one": {func(s *subject) {
			s.do("load", 0, 0)
			neighbour := startSubject(s.t, Defaults())
			if err := os.Link(s.file, neighbour.file); err != nil {
				s.t.Fatal(err)
			}
			neighbour.do("load", 0, 0)
			pinned := s.node.Pager(neighbour.group)
			s.t.Cleanup(pinned.Close)
			pinned.Pinned.Store(true)
		}, heapBytes, heapBytes},
	} {
		t.Run(name, func(t *testing.T) {
			s := startSubject(t, Defaults())
			s.writeFile()
			c.before(s)
			s.do("load", 0, 0)
			s.DropReadAhead(t.Context())
			file, opened := openView(s.file, self.mounts(onThisNode), nil)
			if !opened {
				t.Fatal("cannot map", s.file)
			}
			defer file.close()
			if cached := file.cached().bytes(); cached < c.least || cached > c.most || s.mapped(0, heapPages) < heapPages {
				t.Errorf("%d bytes of the file are cached, want %d to %d; it holds %+v", cached, c.least, c.most, s.group.Memory())
			}
		})
	}
}
