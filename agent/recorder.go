package agent

import (
	"errors"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/spes/spes/state"
	"github.com/spes/spes/state/history"
)

const (
	// flushPatience is how long anything waits for the disk before it goes on without.
	flushPatience = 5 * time.Second
	// maxWaitingFrames bounds what is kept in memory while the disk is full or stalled.
	maxWaitingFrames = 1440
)

var errStalled = errors.New("the disk has stalled")

// store is the recorder's view of state.Store.
type store interface {
	Write(state.Batch) error
	Functions() ([]state.Function, error)
	Records(space string) ([]state.Record, error)
	Frames(from, until history.Slot, visit func(history.Frame)) error
	Size() int64
	Damage() string
	Close() error
}

// recorder writes to the store from a goroutine of its own, so that a full or stalled disk holds
// up no decision. What fails to be written is tried again with the next slot.
type recorder struct {
	store store
	log   *slog.Logger

	mu      sync.Mutex // guards the rest
	waiting state.Batch
	// idle is closed when the writer has nothing more to try. It is nil when there is no writer.
	idle             chan struct{}
	writingSince     time.Time
	more             bool
	writes, failures uint64
	lastErr          error
}

func (r *recorder) record(batch state.Batch) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.waiting, r.more = merge(r.waiting, batch), true
	if r.idle == nil {
		r.idle = make(chan struct{})
		go r.write()
	}
}

func (r *recorder) write() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.more {
		batch := r.waiting
		r.waiting, r.more, r.writingSince = state.Batch{}, false, time.Now()
		r.mu.Unlock()
		err := r.store.Write(batch)
		r.mu.Lock()
		if err == nil {
			r.writes++
		} else {
			r.failures++
			r.waiting = merge(batch, r.waiting)
		}
		if err != nil && r.lastErr == nil {
			r.log.Warn("the history cannot be saved; decisions and wakes go on", "error", err)
		} else if err == nil && r.lastErr != nil {
			r.log.Info("the history is being saved again")
		}
		r.lastErr = err
	}
	close(r.idle)
	r.idle, r.writingSince = nil, time.Time{}
}

// merge returns one batch with the effect of two, and of bounded size.
func merge(older, newer state.Batch) state.Batch {
	if len(older.Frames)+len(older.Functions)+len(older.Forget)+len(older.Records) == 0 {
		return newer
	}
	forgotten := func(id history.ID) bool { return slices.Contains(newer.Forget, id) }
	functions := map[history.ID]state.Function{}
	for _, f := range slices.Concat(slices.DeleteFunc(older.Functions, func(f state.Function) bool { return forgotten(f.ID) }), newer.Functions) {
		functions[f.ID] = f
	}
	records := map[[2]string]state.Record{}
	for _, record := range slices.Concat(older.Records, newer.Records) {
		records[[2]string{record.Space, record.Key}] = record
	}
	// The id may go to another function, which must not inherit these calls.
	for at := 0; at < len(older.Frames) && len(newer.Forget) > 0; at++ {
		older.Frames[at].Calls = slices.DeleteFunc(older.Frames[at].Calls, func(call history.Call) bool { return forgotten(call.ID) })
	}
	return state.Batch{
		Frames:    append(older.Frames[max(0, len(older.Frames)-maxWaitingFrames):], newer.Frames...),
		Functions: slices.Collect(maps.Values(functions)),
		Forget:    append(slices.DeleteFunc(older.Forget, forgotten), newer.Forget...),
		Records:   slices.Collect(maps.Values(records)),
	}
}

// flush waits, for a while, until all that was recorded has been tried, and says how that went.
func (r *recorder) flush() error {
	r.mu.Lock()
	idle := r.idle
	r.mu.Unlock()
	if idle != nil && !errors.Is(r.trouble(), errStalled) {
		select {
		case <-idle:
		case <-time.After(flushPatience):
			return errStalled
		}
	}
	return r.trouble()
}

// trouble says why the history is not being saved, or is nil.
func (r *recorder) trouble() error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.writingSince.IsZero() && time.Since(r.writingSince) > flushPatience {
		return errStalled
	}
	return r.lastErr
}

func (r *recorder) counts() (writes, failures uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.writes, r.failures
}

// close leaves a stalled store open: closing it would wait for the write.
func (r *recorder) close() {
	if !errors.Is(r.flush(), errStalled) {
		_ = r.store.Close()
	}
}

// The readers below go on with what they could read. A stalled write would hold up a read.

func (r *recorder) readable() store {
	if errors.Is(r.trouble(), errStalled) {
		return noStore{errStalled}
	}
	return r.store
}

func (r *recorder) functions() []state.Function {
	functions, err := r.readable().Functions()
	r.noteUnreadable(err)
	return functions
}

func (r *recorder) records(space string) []state.Record {
	records, err := r.readable().Records(space)
	r.noteUnreadable(err)
	return records
}

func (r *recorder) frames(from, until history.Slot, visit func(history.Frame)) {
	r.noteUnreadable(r.readable().Frames(from, until, visit))
}

func (r *recorder) noteUnreadable(err error) {
	if err != nil {
		r.log.Warn("part of the history cannot be read", "error", err)
	}
}

// noStore stands in when the disk is too full or too broken to open one.
type noStore struct{ why error }

func (s noStore) Write(state.Batch) error                             { return s.why }
func (noStore) Functions() ([]state.Function, error)                  { return nil, nil }
func (noStore) Records(string) ([]state.Record, error)                { return nil, nil }
func (noStore) Frames(_, _ history.Slot, _ func(history.Frame)) error { return nil }
func (noStore) Size() int64                                           { return 0 }
func (noStore) Damage() string                                        { return "" }
func (noStore) Close() error                                          { return nil }
