package live

import (
	"context"
	"fmt"
	"math"
	"time"
)

// Contender is one way to manage a node's memory. With only a name it leaves all to the kernel.
type Contender struct {
	Name string
	// Agents is how many share out the functions, and Settings is their config file.
	Agents              int
	Settings            string
	Gossip, NoBulkReads bool
	// tend manages one function until the context ends.
	tend func(ctx context.Context, f *function, slot time.Duration)
}

// The contenders that take no parameter.
var (
	AlwaysOn  = Contender{Name: "always-on"}
	PlainSwap = Contender{Name: "plain-swap"}
	Default   = Contender{Name: "spes", Agents: 1}
	KeepWarm  = Contender{Name: "keep-warm", Agents: 1, Settings: "keep_warm = true"}
	Senpai    = Contender{Name: "senpai", tend: senpai}
)

func sleep(ctx context.Context, period time.Duration) (live bool) {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(period):
		return true
	}
}

// IdleReclaim takes all of a function's memory once it has been idle for so many slots, and again
// after each such time. A call ends the reclaim.
func IdleReclaim(slots int) Contender {
	return Contender{Name: fmt.Sprint("idle-", slots), tend: func(ctx context.Context, f *function, slot time.Duration) {
		const step = 8 << 20
		for emptied := int64(0); sleep(ctx, slot/4); {
			called := f.calledAt.Load()
			if time.Since(time.Unix(0, max(called, emptied))) < time.Duration(slots)*slot {
				continue
			}
			for held, futile := f.Memory(), 0; futile < 3 && f.calledAt.Load() == called && sleep(ctx, 0); {
				before := held
				f.Reclaim(min(step, held/2))
				if held = f.Memory(); held > before-before/16 {
					futile++
					sleep(ctx, slot/50)
				} else {
					futile = 0
				}
			}
			emptied = time.Now().UnixNano()
		}
	}}
}

// senpai is the control law of Meta's Senpai on its default settings, with no least size, and with
// its clock sped up as the trace's is. cgroup v1 has no memory.high, so each probe is a reclaim, and a
// function keeps what it reads back. That spares its callers Senpai's throttling.
func senpai(ctx context.Context, f *function, slot time.Duration) {
	const (
		looksPerSlot, looksPerProbe = 60, 6
		probe, probeAtOneIn         = 0.01, 10
		backOff, backOffAtTimes     = 1.0, 20
	)
	// 10 ms for slots of a second. Under emulation a stall is as much longer as a slot is.
	tolerated := slot / 100
	size, counted := float64(f.Memory()), f.Stalled()
	for looks := 1; sleep(ctx, slot/looksPerSlot); looks++ {
		stalled := f.Stalled()
		switch excess := float64(stalled-counted) / float64(tolerated); {
		case excess > 1:
			over := min(1, excess/backOffAtTimes)
			size = max(size, float64(f.Memory())) * (1 + backOff*over*over)
		case looks < looksPerProbe:
			continue
		default:
			size = max(size, float64(f.Memory())) * (1 - probe*min(1, math.Pow(excess*probeAtOneIn, -2)))
			f.Reclaim(f.Memory() - int64(size))
		}
		looks, counted = 0, stalled
	}
}
