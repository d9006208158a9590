package state

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/spes/spes/state/history"
)

func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	os.Exit(m.Run())
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// open skips fsync, which no test can observe.
func open(t rapid.TB, dir string, keep int) *Store {
	t.Helper()
	s, err := Open(dir, time.Minute, keep)
	must(t, err)
	s.db.NoSync, s.db.NoGrowSync = true, true
	return s
}

func function(id history.ID, name string) Function {
	return Function{Function: history.Function{Name: name}, ID: id}
}

type contents struct {
	Functions []Function
	Frames    []history.Frame
	Records   []Record
}

var spaces = []string{"", "gossip", "spes"}

func dump(t rapid.TB, s *Store) (c contents) {
	t.Helper()
	var err error
	c.Functions, err = s.Functions()
	must(t, err)
	must(t, s.Frames(math.MinInt64, math.MaxInt64, func(f history.Frame) { c.Frames = append(c.Frames, f) }))
	for _, space := range spaces {
		records, err := s.Records(space)
		must(t, err)
		c.Records = append(c.Records, records...)
	}
	return c
}

func equal[T any](t rapid.TB, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got  %.2000v\nwant %.2000v", fmt.Sprint(got), fmt.Sprint(want))
	}
}

func frames(from, until history.Slot) (frames []history.Frame) {
	for slot := from; slot < until; slot++ {
		frames = append(frames, history.Frame{Slot: slot})
	}
	return frames
}

// model is the store done the slow and obvious way, one frame at a time.
type model struct {
	keep      int
	functions map[history.ID]Function
	log       []history.Frame
	records   map[[2]string][]byte
}

func (m *model) forget(id history.ID) {
	delete(m.functions, id)
	for i := range m.log {
		m.log[i].Calls = slices.DeleteFunc(m.log[i].Calls, func(c history.Call) bool { return c.ID == id })
	}
}

func (m *model) write(b Batch) {
	for _, id := range b.Forget {
		m.forget(id)
	}
	for _, f := range b.Functions {
		if m.functions[f.ID].Name != f.Name {
			m.forget(f.ID)
		}
		m.functions[f.ID] = f
	}
	for _, f := range b.Frames {
		f.Calls = slices.DeleteFunc(slices.Clone(f.Calls), func(c history.Call) bool { return m.functions[c.ID].Name == "" })
		m.log = append(slices.DeleteFunc(m.log, func(old history.Frame) bool { return old.Slot == f.Slot }), f)
		m.log = m.log[max(0, len(m.log)-m.keep):]
	}
	for _, r := range b.Records {
		m.records[[2]string{r.Space, r.Key}] = r.Value
	}
}

func (m *model) contents() (c contents) {
	c.Functions = slices.SortedFunc(maps.Values(m.functions), func(a, b Function) int { return cmp.Compare(a.ID, b.ID) })
	for _, f := range m.log {
		f.Calls = append([]history.Call(nil), f.Calls...)
		c.Frames = append(c.Frames, f)
	}
	slices.SortFunc(c.Frames, func(a, b history.Frame) int { return cmp.Compare(a.Slot, b.Slot) })
	for key, value := range m.records {
		if value != nil {
			c.Records = append(c.Records, Record{key[0], key[1], value})
		}
	}
	slices.SortFunc(c.Records, func(a, b Record) int { return cmp.Or(cmp.Compare(a.Space, b.Space), cmp.Compare(a.Key, b.Key)) })
	return c
}

func drawBatch(t *rapid.T) (b Batch) {
	ids := rapid.SliceOfDistinct(rapid.Int32Range(0, 7), rapid.ID)
	for _, id := range ids.Draw(t, "forget") {
		b.Forget = append(b.Forget, history.ID(id))
	}
	for _, id := range ids.Draw(t, "functions") {
		f := rapid.Make[Function]().Draw(t, "function")
		f.ID, f.Name = history.ID(id), fmt.Sprint(id, rapid.Bool().Draw(t, "other name"))
		b.Functions = append(b.Functions, f)
	}
	frame := history.Frame{Slot: history.Slot(rapid.IntRange(-3, 30).Draw(t, "slot")), Partial: rapid.Bool().Draw(t, "partial")}
	for _, id := range slices.Sorted(slices.Values(ids.Draw(t, "called"))) {
		frame.Calls = append(frame.Calls, history.Call{ID: history.ID(id), Count: rapid.Uint32Min(1).Draw(t, "count")})
	}
	b.Frames = []history.Frame{frame}
	for range rapid.IntRange(0, 4).Draw(t, "records") {
		r := Record{Space: rapid.SampledFrom(spaces).Draw(t, "space"), Key: rapid.StringMatching(`[a\x00]{0,3}|spes`).Draw(t, "key")}
		if size := rapid.SampledFrom([]int{-1, -1, 0, 9, 900, 9000}).Draw(t, "size"); size >= 0 {
			r.Value = bytes.Repeat([]byte{byte(frame.Slot)}, size)
		}
		b.Records = append(b.Records, r)
	}
	return b
}

func TestStoreAgreesWithModel(t *testing.T) {
	dir := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		must(t, os.RemoveAll(dir))
		m := model{keep: rapid.IntRange(1, 20).Draw(t, "keep"), functions: map[history.ID]Function{}, records: map[[2]string][]byte{}}
		s := open(t, dir, m.keep)
		defer func() { s.Close() }()
		t.Repeat(map[string]func(*rapid.T){
			"write": func(t *rapid.T) {
				b := drawBatch(t)
				must(t, s.Write(b))
				m.write(b)
			},
			"failed write": func(t *rapid.T) {
				b := drawBatch(t)
				b.Records = append(b.Records, Record{Key: strings.Repeat("k", 1<<16), Value: []byte{}})
				if s.Write(b) == nil {
					t.Fatal("an oversized key was accepted")
				}
			},
			"reopen": func(t *rapid.T) {
				must(t, s.Close())
				s = open(t, dir, m.keep)
				equal(t, s.Damage(), "")
			},
			"": func(t *rapid.T) { equal(t, dump(t, s), m.contents()) },
		})
	})
}

func TestImportExpiresBeforeNewerHistory(t *testing.T) {
	s := open(t, t.TempDir(), 1000)
	defer s.Close()
	must(t, s.Write(Batch{Frames: frames(5000, 5600)}))
	must(t, s.Write(Batch{Frames: frames(3000, 5100)}))
	equal(t, dump(t, s).Frames, frames(4600, 5600))
	for slot := range history.Slot(450) {
		must(t, s.Write(Batch{Frames: frames(5600+slot, 5601+slot)}))
	}
	equal(t, dump(t, s).Frames, frames(5050, 6050))
}

func TestImportedCallsPrecedeTheirFunction(t *testing.T) {
	s := open(t, t.TempDir(), 10)
	defer s.Close()
	call := []history.Call{{ID: 0, Count: 3}}
	must(t, s.Write(Batch{Functions: []Function{function(0, "old")}, Frames: []history.Frame{{Slot: 50, Calls: call}}}))
	heir := function(0, "new")
	heir.Since = 60
	must(t, s.Write(Batch{Forget: []history.ID{0}, Functions: []Function{heir}, Frames: frames(60, 61)}))
	must(t, s.Write(Batch{Frames: []history.Frame{{Slot: 40, Calls: call}, {Slot: 41}, {Slot: 41, Calls: call}}}))
	equal(t, dump(t, s).Frames, []history.Frame{{Slot: 40, Calls: call}, {Slot: 41, Calls: call}, {Slot: 50}, {Slot: 60}})
}

func TestHistoryFollowsTheName(t *testing.T) {
	s := open(t, t.TempDir(), 10)
	defer s.Close()
	must(t, s.Write(Batch{Functions: []Function{function(0, "a")}, Frames: []history.Frame{{Calls: []history.Call{{ID: 0, Count: 3}}}}}))
	must(t, s.Write(Batch{Functions: []Function{function(4, "a"), function(0, "b")}}))
	equal(t, dump(t, s).Frames, []history.Frame{{Calls: []history.Call{{ID: 4, Count: 3}}}})
}

func TestFramesIsHalfOpenAndLetsWritesThrough(t *testing.T) {
	s := open(t, t.TempDir(), 1000)
	defer s.Close()
	must(t, s.Write(Batch{Frames: frames(0, 900)}))
	var got []history.Frame
	must(t, s.Frames(10, 10+2*framesPerRead, func(f history.Frame) {
		if got = append(got, f); f.Slot%100 == 0 {
			must(t, s.Write(Batch{Frames: frames(0, 2)}))
		}
	}))
	equal(t, got, frames(10, 10+2*framesPerRead))
}

// refused checks that Open fails in the given way and leaves the directory as it was.
func refused(t *testing.T, dir string, slot time.Duration, class error, advice string) {
	t.Helper()
	path := filepath.Join(dir, fileName)
	before, err := os.ReadFile(path)
	must(t, err)
	if _, err := Open(dir, slot, 10); !errors.Is(err, class) || !strings.Contains(err.Error(), advice) {
		t.Fatalf("got %v, want %q with %q", err, class, advice)
	}
	after, err := os.ReadFile(path)
	must(t, err)
	files, err := os.ReadDir(dir)
	must(t, err)
	if !bytes.Equal(before, after) || len(files) != 1 {
		t.Fatalf("the store was touched: %v", files)
	}
}

func TestRefusals(t *testing.T) {
	dir := t.TempDir()
	s := open(t, dir, 10)
	info, err := os.Stat(s.path)
	must(t, err)
	equal(t, info.Mode(), 0o600)
	equal(t, s.Size(), info.Size())
	refused(t, dir, time.Minute, ErrLocked, "--state-dir")
	must(t, s.Close())
	if err := s.Write(Batch{}); !errors.Is(err, os.ErrClosed) {
		t.Fatalf("a write after Close: %v", err)
	}
	refused(t, dir, time.Second, ErrSlotLength, "--slot 1m0s")

	s = open(t, dir, 10)
	tx, err := s.db.Begin(true)
	must(t, err)
	key, value := []byte{kindHeader}, []byte{format + 1, 0xff}
	must(t, tableOf(tx).Put(key, binary.LittleEndian.AppendUint32(value, checksum(key, value))))
	must(t, tx.Commit())
	must(t, s.Close())
	refused(t, dir, time.Minute, ErrNewer, "format 2")

	file, err := os.OpenFile(s.path, os.O_WRONLY, 0)
	must(t, err)
	_, err = file.Write(make([]byte, 2*pageSize))
	must(t, errors.Join(err, file.Close()))
	refused(t, dir, time.Minute, ErrNewer, "format 2")
}
