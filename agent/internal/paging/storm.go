package paging

import (
	"context"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

const (
	// stormGap is the pause in a function's major faults that ends a storm.
	stormGap = 500 * time.Millisecond
	// leastStorm is more faults than a small call takes. certainStorm is one whatever the heap's size.
	leastStorm, certainStorm = 1024, 2048
	// pagesPerFault is about how many pages are read in bulk in the time of a fault.
	pagesPerFault = 16
	// stallFaults over stallTime, as on a slow disk, put a health check's usual second at risk.
	stallFaults, stallTime = 96, 400 * time.Millisecond
)

// isStorm tells whether faults have cost as much as reading all that is swapped would.
func isStorm(faults, swapped int64) bool {
	return faults >= min(max(leastStorm, swapped/pageSize/pagesPerFault), certainStorm)
}

// storm reads a function's whole heap once it faults through it, as a collection does.
type storm struct {
	group *cgroup.Group
	// checked is set while health checks are expected.
	checked atomic.Bool
	// mutex guards the rest.
	mutex sync.Mutex
	// exiting makes a storm of the first faults: most runtimes go through their heaps as they end.
	exiting     func() bool
	faults      int64
	first, last time.Time
	// held counts those who are paging the function, and so cause faults themselves.
	held int
	// stop is set while the heap is being read.
	stop context.CancelFunc
}

// hold ends any reading, and ignores faults until release is called.
func (s *storm) hold() (release func()) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held++; s.stop != nil {
		s.stop()
	}
	return func() {
		s.mutex.Lock()
		defer s.mutex.Unlock()
		s.held--
		s.faults = 0
	}
}

func (s *storm) count(faults int64) {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if s.held > 0 || s.stop != nil {
		return
	}
	if s.faults == 0 || time.Since(s.last) > stormGap {
		s.faults, s.first = 0, time.Now()
	}
	s.faults, s.last = s.faults+faults, time.Now()
	urgent := s.exiting() || s.checked.Load() && s.faults >= stallFaults && s.last.Sub(s.first) > stallTime
	if !urgent && s.faults < leastStorm {
		return
	}
	if swapped := s.group.Memory().Swapped; swapped == 0 || !urgent && !isStorm(s.faults, swapped) {
		return
	}
	if !swapsToDisk() {
		// A fault takes a page out of zram as fast as we could.
		s.faults = 0
		return
	}
	ctx, stop := context.WithCancel(context.Background())
	s.stop = stop
	go func() {
		defer stop()
		// The pages are left unmapped, so that they do not pass for needed.
		found := scan(ctx, s.group.Processes())
		advise(ctx, found.swapped.minus(found.copied), unix.MADV_WILLNEED)
		if urgent {
			touch(ctx, found.swapped.intersect(found.copied))
		}
		s.mutex.Lock()
		defer s.mutex.Unlock()
		s.stop, s.faults = nil, 0
	}()
}

// storms hands the node's major faults to the functions that take them. It listens only while there are any.
type storms struct {
	failed func(error)
	// mutex guards the rest.
	mutex   sync.Mutex
	byDir   map[string]*storm
	sampler *faultSampler
}

func (s *storms) add(group *cgroup.Group) *storm {
	s.mutex.Lock()
	defer s.mutex.Unlock()
	if len(s.byDir) == 0 {
		var err error
		if s.sampler, err = sampleFaults(s.dispatch); err != nil {
			s.failed(err)
		}
	}
	s.byDir[group.Dir] = &storm{group: group, exiting: func() bool { return false }}
	return s.byDir[group.Dir]
}

func (s *storms) remove(gone *storm) {
	gone.hold()
	s.mutex.Lock()
	defer s.mutex.Unlock()
	// The container's next task may be there already.
	if s.byDir[gone.group.Dir] == gone {
		delete(s.byDir, gone.group.Dir)
	}
	if len(s.byDir) == 0 && s.sampler != nil {
		s.sampler.close()
		s.sampler = nil
	}
}

func (s *storms) dispatch(pid int, faults int64) {
	var owner *storm
	dir := cgroup.DirOf(pid)
	s.mutex.Lock()
	for ; owner == nil && len(dir) > 1; dir = filepath.Dir(dir) {
		owner = s.byDir[dir]
	}
	s.mutex.Unlock()
	if owner != nil {
		owner.count(faults)
	}
}
