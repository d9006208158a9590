package lifecycle

import (
	"context"
	"slices"
	"sync"
)

// turnstile lets a few goroutines through at a time, the highest priority first. It keeps a crowd
// of preloads from starving a real wake, which never passes through one.
type turnstile struct {
	mu      sync.Mutex // guards all
	free    int
	waiting []*waiter
}

type waiter struct {
	priority int
	admitted chan struct{}
}

// enter blocks until it is the caller's turn or ctx ends. leave may be called more than once.
func (t *turnstile) enter(ctx context.Context, priority int) (leave func()) {
	w := &waiter{priority, make(chan struct{})}
	t.mu.Lock()
	behind := slices.IndexFunc(t.waiting, func(other *waiter) bool { return other.priority < priority })
	if behind < 0 {
		behind = len(t.waiting)
	}
	t.waiting = slices.Insert(t.waiting, behind, w)
	t.admit()
	t.mu.Unlock()

	select {
	case <-w.admitted:
	case <-ctx.Done():
	}
	return sync.OnceFunc(func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		if at := slices.Index(t.waiting, w); at >= 0 {
			t.waiting = slices.Delete(t.waiting, at, at+1)
			return
		}
		t.free++
		t.admit()
	})
}

func (t *turnstile) admit() {
	for ; t.free > 0 && len(t.waiting) > 0; t.free-- {
		close(t.waiting[0].admitted)
		t.waiting = slices.Delete(t.waiting, 0, 1)
	}
}
