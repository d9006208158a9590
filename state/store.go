// Package state owns the agent's memory on disk: one bbolt file that holds the functions, the
// frames of their calls and whatever the policies have learned.
package state

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"time"

	bolt "go.etcd.io/bbolt"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/state/history"
)

const fileName = "spes.db"

// The classes of error with which Open refuses a store. Each leaves the file untouched.
var (
	ErrLocked     = errors.New("another agent is using it")
	ErrNewer      = errors.New("a newer version of spes wrote it")
	ErrSlotLength = errors.New("it was recorded with another slot length")
)

// Record is a piece of opaque learned state. Space is a policy's name, or "gossip". Key may be
// empty. A nil Value deletes the record.
type Record struct {
	Space, Key string
	Value      []byte
}

// Batch is what one transaction changes. Forget applies first, then Functions, and then Frames,
// whose calls are kept only for the IDs that are known by then.
type Batch struct {
	Frames    []history.Frame
	Functions []Function
	Forget    []history.ID
	Records   []Record
}

// Store is an open database. It is safe for concurrent use. Only Size and Damage never wait for
// the disk.
type Store struct {
	path   string
	keep   int
	damage string
	size   atomic.Int64

	mu    sync.Mutex // guards the fields below, and every transaction
	lock  *os.File
	db    *bolt.DB
	file  *os.File // db's own
	index index
	// broken is set for good by Close, and by a panic in bbolt, which may leave its locks held.
	broken error
}

// index is what the store keeps in memory about the file. A transaction works on a copy, and
// replaces the map and the slice rather than change them, so that it can fail without a trace.
type index struct {
	header
	members map[serial]member
	frames  []place // sorted by slot
	lastSeq uint64
}

// Open opens or creates DIR/spes.db, which retains the frames of keep slots. A damaged file is no
// error: see Damage.
func Open(dir string, slot time.Duration, keep int) (*Store, error) {
	s := &Store{path: filepath.Join(dir, fileName), keep: keep}
	if slot <= 0 || keep <= 0 {
		return nil, fmt.Errorf("open %s: the slot length (%v) and the slots to keep (%d) must be positive", s.path, slot, keep)
	}
	if err := s.open(dir, slot); err != nil {
		return nil, errors.Join(fmt.Errorf("open %s: %w", s.path, err), s.Close())
	}
	return s, nil
}

func (s *Store) open(dir string, slot time.Duration) (err error) {
	if s.lock, err = lockDir(dir); err != nil {
		return err
	}
	s.index, err = verify(s.path)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		err = create(s.path, []entry{header{slot: slot}.entry()}, nil)
	case errors.Is(err, errDamaged):
		s.damage, err = salvage(s.path, slot, s.keep, err)
	case err == nil:
		if err := s.index.accepts(slot); err != nil {
			return err
		}
		return s.attach()
	}
	if err != nil {
		return err
	}
	if s.index, err = verify(s.path); err != nil {
		return err
	}
	return s.attach()
}

// lockDir locks the directory and not the file, since the file is replaced when damaged.
func lockDir(dir string) (*os.File, error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return nil, err
	}
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		lock.Close()
		if errors.Is(err, unix.EWOULDBLOCK) {
			return nil, fmt.Errorf("%w: stop that one, or give this one its own --state-dir", ErrLocked)
		}
		return nil, err
	}
	return lock, nil
}

func (s *Store) attach() (err error) {
	if s.db, s.file, err = openBolt(s.path); err == nil {
		s.measure()
	}
	return err
}

func openBolt(path string) (db *bolt.DB, file *os.File, err error) {
	db, err = bolt.Open(path, 0o600, &bolt.Options{
		Timeout:  time.Second,
		PageSize: pageSize,
		OpenFile: func(name string, flag int, mode os.FileMode) (_ *os.File, err error) {
			file, err = os.OpenFile(name, flag, mode)
			return file, err
		},
	})
	if err != nil {
		return nil, nil, err
	}
	db.AllocSize = 256 << 10 // the default grows the file by up to 16 MiB at a time
	return db, file, nil
}

func (s *Store) measure() {
	if info, err := s.file.Stat(); err == nil {
		s.size.Store(info.Size())
	}
}

// Damage says in a sentence what Open found wrong and did about it. It is empty for a sound file.
func (s *Store) Damage() string { return s.damage }

// Size returns the length of the file in bytes.
func (s *Store) Size() int64 { return s.size.Load() }

// Close releases the store. Closing twice is harmless.
func (s *Store) Close() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	switch {
	case s.db != nil && s.broken == nil:
		err = s.db.Close()
	case s.db != nil:
		err = unlock(s.file)
	}
	if s.lock != nil {
		err = errors.Join(err, unlock(s.lock))
	}
	s.db, s.lock, s.broken = nil, nil, fs.ErrClosed
	return err
}

// unlock does not leave it to close, because a mapping or a forked child shares the lock.
func unlock(file *os.File) error {
	return errors.Join(unix.Flock(int(file.Fd()), unix.LOCK_UN), file.Close())
}

// guard runs work alone, and survives a file that was damaged after Open had verified it.
func (s *Store) guard(verb string, work func() error) (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() {
		if cause := recover(); cause != nil {
			s.broken = fmt.Errorf("it was damaged while in use (%v): restart the agent to salvage it", cause)
			err = s.broken
		}
		if err != nil {
			err = fmt.Errorf("%s %s: %w", verb, s.path, err)
		}
	}()
	if s.broken != nil {
		return s.broken
	}
	return work()
}

func (s *Store) view(read func(table) error) error {
	return s.guard("read", func() error {
		return s.db.View(func(tx *bolt.Tx) error {
			defer s.dropMapping(tx)
			return read(tableOf(tx))
		})
	})
}

// dropMapping takes the pages that tx touched out of the agent's resident set. They stay cached.
func (s *Store) dropMapping(tx *bolt.Tx) {
	_, _, _ = unix.Syscall(unix.SYS_MADVISE, s.db.Info().Data, uintptr(tx.Size()), unix.MADV_DONTNEED)
}

// Write applies all of a batch, durably, or none of it.
func (s *Store) Write(batch Batch) error {
	return s.guard("write", func() error {
		next := s.index
		err := s.db.Update(func(tx *bolt.Tx) error {
			defer s.dropMapping(tx)
			t := tableOf(tx)
			if err := next.putFunctions(t, batch.Forget, batch.Functions); err != nil {
				return err
			}
			if err := next.putFrames(t, batch.Frames, s.keep); err != nil {
				return err
			}
			return putRecords(t, batch.Records)
		})
		if err == nil {
			s.index = next
		}
		s.measure()
		return err
	})
}

func putRecords(t table, records []Record) (err error) {
	for _, record := range records {
		key := append(spacePrefix(record.Space), record.Key...)
		if record.Value == nil {
			err = t.Delete(key)
		} else {
			err = t.put(entry{key, record.Value})
		}
		if err != nil {
			return fmt.Errorf("record %.60q of %.60q: %w", record.Key, record.Space, err)
		}
	}
	return nil
}

// Records returns the records of one space, sorted by key.
func (s *Store) Records(space string) (records []Record, err error) {
	prefix := spacePrefix(space)
	err = s.view(func(t table) error {
		return t.each(prefix, func(e entry) error {
			records = append(records, Record{space, string(e.key[len(prefix):]), bytes.Clone(e.payload)})
			return nil
		})
	})
	return records, err
}
