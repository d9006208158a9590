package budget

import (
	"math"
	"time"

	"github.com/spes/spes/agent/policy"
)

const (
	// What a function is taken to cost while nothing at all has been measured.
	assumedBytes = 128 << 20
	assumedWake  = 100 * time.Millisecond
	// maxPriority keeps weights finite.
	maxPriority = 64
)

// Weight is how many ordinary cold starts one of a function's counts for.
func Weight(cost policy.Cost) float64 {
	return math.Ldexp(1, min(max(cost.Priority, -maxPriority), maxPriority))
}

// MeanCost averages the sizes and wake latencies that have been measured. Its zero value is ready.
type MeanCost struct {
	bytes, wake mean
}

// Replace takes a function's former cost out of the mean and puts its present one in. The zero
// Cost stands for a function that is new, or gone.
func (m *MeanCost) Replace(former, present policy.Cost) {
	m.bytes.replace(former.Bytes, present.Bytes)
	m.wake.replace(int64(former.Wake), int64(present.Wake))
}

// Fill returns the cost with the mean in place of whatever is not yet measured.
func (m *MeanCost) Fill(cost policy.Cost) policy.Cost {
	if cost.Bytes <= 0 {
		cost.Bytes = m.bytes.or(assumedBytes)
	}
	if cost.Wake <= 0 {
		cost.Wake = time.Duration(m.wake.or(int64(assumedWake)))
	}
	return cost
}

type mean struct{ sum, count int64 }

func (m *mean) replace(former, present int64) {
	if former > 0 {
		m.sum, m.count = m.sum-former, m.count-1
	}
	if present > 0 {
		m.sum, m.count = m.sum+present, m.count+1
	}
}

func (m *mean) or(assumed int64) int64 {
	if m.count == 0 {
		return assumed
	}
	return m.sum / m.count
}
