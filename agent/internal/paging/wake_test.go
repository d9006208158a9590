package paging

import (
	"fmt"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

func TestOnASlowDiskTheScatteredPartOfTheWorkingSetStays(t *testing.T) {
	s := startSubject(t, Defaults())
	const skimmed = 16
	call := func() (major int) {
		scattered, _ := s.do("skim", 0, heapPages/2)
		solid, _ := s.do("read", heapPages/2, heapPages*3/4)
		return scattered + solid
	}
	for range 3 {
		s.sleep()
		s.Fetch(t.Context(), WorkingSet, true)
		call()
		s.Learn(t.Context())
	}
	s.sleep()
	if usage := s.Usage(); usage.Spared != 0 || s.mapped(0, heapPages) > 0 {
		t.Fatalf("with no limit on a wake it keeps %+v", usage)
	}
	s.Fetch(t.Context(), WorkingSet, true)
	call()
	s.Learn(t.Context())

	// Its solid part takes a third of this, and its scattered part twice as long.
	s.node.disk.cost, s.WakeWithin = diskCost{request: 500e-6, page: 3e-6}, 100*time.Millisecond
	s.sleep()
	usage, scattered := s.Usage(), heapPages/2/skimmed
	if kept := s.mapped(0, heapPages/2); kept < scattered/2 || kept > 2*scattered || s.mapped(heapPages/2, heapPages) > heapPages/64 || !s.holdsLittle() {
		t.Errorf("it keeps %d of %d scattered pages, and %d others; %+v", kept, scattered, s.mapped(heapPages/2, heapPages), usage)
	}
	if usage.Spared == 0 || usage.Wake > s.WakeWithin {
		t.Errorf("%+v", usage)
	}
	s.do("read", 0, heapPages)
}

func TestAHeapLiesInSwapInTheOrderOfItsAddresses(t *testing.T) {
	s := startSubject(t, Defaults())
	// This takes the LRU out of that order.
	for range 2 {
		s.Shrink(t.Context(), s.Usage().Held()-1<<20, false)
		s.do("skim", 0, heapPages)
	}
	s.sleep()
	process := processesOf([]int{s.process.Pid})[0]
	// Its runtime's own pages are sparse, and more so under the race detector.
	var heap pageSet
	for page := range uint64(heapPages) {
		heap.add(process.family.page(s.firstPage + page))
	}
	if read, requests := process.extents(heap, 0); read.bytes() < heapBytes || requests > heapPages/32 {
		t.Errorf("%d bytes take %d requests", read.bytes(), requests)
	}
}

func TestAHeapThatOthersHaveScatteredIsKnownToBe(t *testing.T) {
	inOrder, scattered := startSubject(t, Defaults()), startSubject(t, Defaults())
	var everyOther pageSet
	for page := uint64(0); page < uint64(heapPages); page += 2 {
		everyOther.add(object(0).page(scattered.firstPage + page))
	}
	process{pid: scattered.process.Pid}.advise(t.Context(), 0, everyOther, unix.MADV_PAGEOUT)
	inOrder.sleep()
	scattered.sleep()
	if few, many := inOrder.Usage().Pieces, scattered.Usage().Pieces; few > int64(heapPages/8) || many < int64(heapPages/2) {
		t.Errorf("%d pages lie in %d pieces, and in %d when scattered", heapPages, few, many)
	}
}

func TestAPreloadWithNothingLearnedEndsWhenACallerComes(t *testing.T) {
	s := startSubject(t, Defaults())
	s.sleep()
	s.Awaited = func() bool { return s.group.Memory().SwapBacked > heapBytes/4 }
	s.Fetch(t.Context(), AheadOfCall, false)
	if memory := s.group.Memory(); memory.SwapBacked < heapBytes/4 || memory.Swapped < heapBytes/3 {
		t.Errorf("%+v", memory)
	}
}

func TestWhatCallersMissIsFirstTheLastStepAndThenTheHeap(t *testing.T) {
	s := startSubject(t, Defaults())
	for range 2 {
		s.Shrink(t.Context(), s.Usage().Held()-heapBytes/3, true)
	}
	out := s.group.Memory().Swapped
	first, second := s.FetchLastStep(t.Context()), s.FetchLastStep(t.Context())
	if left := s.group.Memory().Swapped; !first || second || left < out/4 || left > out*3/4 || s.Usage().ReadWhole {
		t.Errorf("of %d bytes from two steps, %d are still out", out, left)
	}
	s.Fetch(t.Context(), Missed, true)
	if left := s.group.Memory().Swapped; left > out/10 || !s.Usage().ReadWhole {
		t.Errorf("of %d bytes, %d are out after a second read", out, left)
	}
}

func TestReadsAtOnceShareWhatALimitLeaves(t *testing.T) {
	subjects := []*subject{startSubject(t, Defaults()), startSubject(t, Defaults()), startSubject(t, Defaults())}
	for _, s := range subjects {
		s.sleep()
		s.node = subjects[0].node
	}
	parent := cgroup.Account(filepath.Dir(string(subjects[0].group.Account)))
	file, lifted := "/memory.max", "max"
	if parent.OnV1() {
		file, lifted = "/memory.limit_in_bytes", "-1"
	}
	write(t, string(parent)+file, fmt.Sprint(parent.Resident()+heapBytes*3/2))
	defer write(t, string(parent)+file, lifted)
	var reads sync.WaitGroup
	for _, s := range subjects {
		reads.Go(func() { s.Fetch(t.Context(), Heap, true) })
	}
	reads.Wait()
	var whole int
	for _, s := range subjects {
		if s.group.Memory().Swapped < heapBytes/10 {
			whole++
		}
	}
	// Reads that push each other out, or that stop together at the limit, leave nobody whole.
	if whole == 0 || len(subjects[0].node.promised) != 0 {
		t.Errorf("%d are whole, and %v is still promised", whole, subjects[0].node.promised)
	}
}
