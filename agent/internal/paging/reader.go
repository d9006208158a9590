package paging

import (
	"context"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
)

// reader is one bulk read. It keeps to the room and to the disk's time, and must stay on one thread.
type reader struct {
	*Pager
	// forCaller goes before other work from its start. fitted is unset once a batch has lacked room.
	forCaller, guess, fitted, onDisk bool
	// left is what it may still take of the limits that it shares with other functions.
	// Other readers under those limits leave it what is promised.
	left, promised int64
	limits         []cgroup.Account
	began          time.Time
	before         diskLook
	// done is what came from the disk, in so many runs of addresses, and asked the time that this should take.
	done  traffic
	runs  float64
	asked time.Duration
	// helped is the bytes that other threads have read for it.
	helped atomic.Int64
}

// newReader takes its share of the room once, for up to so many bytes. At a limit the kernel keeps
// freeing a little, and reads that went by that would push each other out.
func (p *Pager) newReader(bytes int64, forCaller bool) *reader {
	r := &reader{Pager: p, forCaller: forCaller, fitted: true, onDisk: swapsToDisk(), left: cgroup.Unlimited, began: time.Now()}
	if r.onDisk && bytes >= leastTimedPages*pageSize {
		r.before = lookAtDisks(r.began)
	}
	available := map[cgroup.Account]int64{}
	for _, above := range p.group.Ancestors() {
		if above.Left() < cgroup.Unlimited {
			r.limits, available[above] = append(r.limits, above), above.Available()
		}
	}
	p.node.mutex.Lock()
	defer p.node.mutex.Unlock()
	for _, limit := range r.limits {
		r.left = min(r.left, available[limit]-p.node.promised[limit])
	}
	r.promise(max(0, min(r.left, bytes)))
	return r
}

func (r *reader) take(bytes int64) {
	r.node.room.Add(-bytes)
	r.left -= bytes
	r.release(min(bytes, r.promised))
}

func (r *reader) release(bytes int64) {
	r.node.mutex.Lock()
	defer r.node.mutex.Unlock()
	r.promise(-bytes)
}

// promise needs the node's mutex.
func (r *reader) promise(bytes int64) {
	r.promised += bytes
	for _, limit := range r.limits {
		if r.node.promised[limit] += bytes; r.node.promised[limit] == 0 {
			delete(r.node.promised, limit)
		}
	}
}

func (r *reader) close() { r.release(r.promised) }

func (r *reader) awaited() bool { return r.forCaller || r.Awaited() }

// read does so a batch at a time, for as long as a batch fits. It counts what the kernel has really
// charged or read, since much may be in RAM already.
func (r *reader) read(ctx context.Context, pid int, pages pageSet, requests float64, do func(batch pageSet)) {
	if len(pages) == 0 || !r.fitted {
		return
	}
	account, all := cgroup.AccountOf(pid), pages.traffic()
	own := slices.DeleteFunc(append(account.Ancestors(), account), func(a cgroup.Account) bool { return len(a) < len(r.group.Account) || a.Left() == cgroup.Unlimited })
	taken := func() (charged, fromDisk int64) {
		return account.Resident(), readByThread() + r.helped.Load()
	}
	charged, fromDisk := taken()
	for batch := range slices.Chunk(pages, batchChunks) {
		r.node.disk.giveWay(ctx, r.awaited)
		// Its own cache is not ours to displace.
		full := func(a cgroup.Account) bool { return a.Left() < batch.bytes() }
		if ctx.Err() != nil || r.guess && r.awaited() || min(r.left, r.node.room.Load()) < batch.bytes() || slices.ContainsFunc(own, full) {
			r.fitted = false
			return
		}
		began := time.Now()
		do(batch)
		nowCharged, nowFromDisk := taken()
		r.take(max(nowCharged-charged, nowFromDisk-fromDisk))
		if count := float64((nowFromDisk - fromDisk) / pageSize); r.onDisk {
			share := count / all.pages
			r.asked += r.node.disk.ask(began, traffic{requests * share, count}, r.awaited())
			r.done, r.runs = traffic{r.done.requests + requests*share, r.done.pages + count}, r.runs+all.requests*share
		}
		charged, fromDisk = nowCharged, nowFromDisk
	}
}

func readByThread() int64 {
	var usage unix.Rusage
	_ = unix.Getrusage(unix.RUSAGE_THREAD, &usage)
	return usage.Inblock * 512
}

// atOnce gives each chunk a thread, for reads that wait for the disk one page at a time.
func (r *reader) atOnce(batch pageSet, do func(pageSet)) {
	var helpers sync.WaitGroup
	for one := range slices.Chunk(batch, 1) {
		helpers.Go(func() {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			before := readByThread()
			do(one)
			r.helped.Add(readByThread() - before)
		})
	}
	helpers.Wait()
}

// measure learns the disk's costs from all that it did meanwhile.
func (r *reader) measure() {
	if r.done.pages < leastTimedPages {
		return
	}
	if r.fitted {
		r.scatter = r.done.requests / r.runs
	}
	if device, found := lookAtDisks(time.Now()).swapDiskSince(r.before); found {
		r.node.disk.observe(device)
	}
}
