package state

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"time"

	bolt "go.etcd.io/bbolt"

	"github.com/spes/spes/state/history"
)

// damagedKept is how many damaged files stay beside the store.
const damagedKept = 3

// find is a record that passed its checksum, with the transaction that wrote it.
type find struct {
	entry
	transaction uint64
}

// salvage replaces the file with one that holds all that is readable in it, and says so.
//
// It ignores the tree and searches every page, the free ones too. That recovers everything below
// a lost root, and often the previous version of a lost record. The price is that something
// deleted lately may come back.
func salvage(path string, slot time.Duration, keep int, cause error) (string, error) {
	finds, err := search(path)
	if err != nil {
		return "", err
	}
	entries, err := reconcile(finds, slot, keep)
	if err != nil {
		return "", err
	}
	if err := create(path, entries, setAside); err != nil {
		return "", fmt.Errorf("it is %w, and cannot be replaced: %w", cause, err)
	}
	kept := map[byte]int{}
	for _, e := range entries {
		kept[e.key[0]]++
	}
	return fmt.Sprintf("%s was %v and is set aside as %s; kept from it: %d functions, %d slots of history and %d learned records",
		path, cause, filepath.Base(asideName(path, 1)), kept[kindFunction], kept[kindFrame], kept[kindRecord]), nil
}

// search returns the latest version of each key, the most recently written first.
func search(path string) ([]find, error) {
	file, err := openPages(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	latest := map[string]find{}
	for id := range file.pages {
		if p, err := file.read(id); err == nil {
			if err := searchLeaf(p, latest, true); err != nil {
				return nil, err
			}
		}
	}
	return slices.SortedFunc(maps.Values(latest), func(a, b find) int {
		return cmp.Or(cmp.Compare(b.transaction, a.transaction), bytes.Compare(b.key, a.key))
	}), nil
}

func searchLeaf(p page, latest map[string]find, mayNest bool) error {
	if p.flags() != leafPage {
		return nil
	}
	for i := range p.count() {
		raw, ok := p.element(i)
		if !ok {
			continue
		}
		if inner, ok := raw.inline(); ok && mayNest {
			if err := searchLeaf(inner, latest, false); err != nil {
				return err
			}
		}
		e, transaction, err := unseal(raw.key, raw.value)
		if errors.Is(err, ErrNewer) {
			return err
		}
		if err == nil && transaction >= latest[string(e.key)].transaction {
			latest[string(e.key)] = find{e, transaction}
		}
	}
	return nil
}

// reconcile makes a consistent store of finds. Of those that claim one name, ID or slot, the
// first wins.
func reconcile(finds []find, slot time.Duration, keep int) (entries []entry, err error) {
	head := header{slot: slot}
	names, ids, slots := map[string]bool{}, map[history.ID]bool{}, map[history.Slot]bool{}
	for _, found := range finds {
		switch found.key[0] {
		case kindHeader:
			if stored, err := decodeHeader(found.entry); err == nil {
				head = header{stored.slot, max(head.lastSerial, stored.lastSerial)}
			}
		case kindFunction:
			head.lastSerial = max(head.lastSerial, serial(found.number()))
			if f, err := decodeFunction(found.entry); err == nil && !names[f.Name] && !ids[f.ID] {
				names[f.Name], ids[f.ID] = true, true
				entries = append(entries, found.entry)
			}
		case kindFrame:
			if frame, last, err := decodeFrame(found.entry, nil); err == nil && !slots[frame.Slot] && len(slots) < keep {
				slots[frame.Slot], head.lastSerial = true, max(head.lastSerial, last)
				entries = append(entries, found.entry)
			}
		case kindRecord:
			entries = append(entries, found.entry)
		}
	}
	return append(entries, head.entry()), head.accepts(slot)
}

// create builds a store beside path and then moves it there, so that a crash leaves either what
// was there or a whole store. spare, if any, gets its turn at the file about to be replaced.
func create(path string, entries []entry, spare func(path string) error) error {
	fresh := path + ".new"
	if err := os.Remove(fresh); err != nil && !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	defer os.Remove(fresh)
	db, _, err := openBolt(fresh)
	if err != nil {
		return err
	}
	slices.SortFunc(entries, func(a, b entry) int { return bytes.Compare(a.key, b.key) })
	err = db.Update(func(tx *bolt.Tx) error {
		if _, err := tx.CreateBucket([]byte(bucketName)); err != nil {
			return err
		}
		t := tableOf(tx)
		for _, e := range entries {
			if err := t.put(e); err != nil {
				return err
			}
		}
		return nil
	})
	if err = errors.Join(err, db.Close()); err == nil && spare != nil {
		err = spare(path)
	}
	if err == nil {
		err = os.Rename(fresh, path)
	}
	if err != nil {
		return err
	}
	dir, err := os.Open(filepath.Dir(path))
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func asideName(path string, age int) string { return fmt.Sprintf("%s.damaged.%d", path, age) }

func setAside(path string) error {
	for age := damagedKept - 1; age > 0; age-- {
		if err := os.Rename(asideName(path, age), asideName(path, age+1)); err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return os.Link(path, asideName(path, 1))
}
