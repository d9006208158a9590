// Package history owns the arithmetic of slots: call series, the waiting times, active times and
// active numbers that derive from them, and co-occurrence. It does no I/O and reads no clock.
package history

import "time"

// Slot numbers an interval of fixed length, counted from the Unix epoch.
type Slot int64

// SlotAt returns the slot of the given length that holds t.
func SlotAt(t time.Time, length time.Duration) Slot {
	return Slot(t.UnixNano() / int64(length))
}

// Start returns the instant at which s begins.
func (s Slot) Start(length time.Duration) time.Time {
	return time.Unix(0, int64(s)*int64(length))
}
