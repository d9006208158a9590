package spes

import (
	"testing"

	"github.com/spes/spes/state/history"
)

func TestTimerIsWarmFromItsNinthCall(t *testing.T) {
	for odd := 1; odd < 16; odd++ {
		for _, by := range []int{-1, 0, 1} {
			r := newRig(t, Defaults(), when(func(at int) bool {
				return at == 12*odd+by || at%12 == 0 && at != 12*odd
			}))
			r.run(7*12 + 2).run(27*12 + 2)
			if r.cold[0] > 0 || r.waste[0] > 20*4 {
				t.Errorf("call %d off by %d: %d cold starts and %d wasted slots in 20 periods", odd, by, r.cold[0], r.waste[0])
			}
		}
	}
}

func TestBusyFunctionBecomesAlwaysWarm(t *testing.T) {
	r := newRig(t, Defaults(), every(1),
		when(func(at int) bool { return at > 7 }),
		when(func(at int) bool { return at != 3 }))
	r.run(40)
	for id := range r.callers {
		r.wantCategory(history.ID(id), alwaysWarm)
	}
}
