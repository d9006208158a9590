package spes

import "github.com/spes/spes/state/history"

const wheelSlots = 32

// wheel lists the functions that are due in each coming slot. Nothing is ever taken off it, so its
// user must tell the entries that still count.
type wheel struct {
	near [wheelSlots][]history.ID
	far  map[history.Slot][]history.ID
}

// add schedules id for a slot after now.
func (w *wheel) add(id history.ID, slot, now history.Slot) {
	if slot-now < wheelSlots {
		bucket := &w.near[slot&(wheelSlots-1)]
		*bucket = append(*bucket, id)
	} else {
		w.far[slot] = append(w.far[slot], id)
	}
}

// take empties a slot, and must be called for each in turn. The result lasts until the next slot.
func (w *wheel) take(slot history.Slot) []history.ID {
	bucket := &w.near[slot&(wheelSlots-1)]
	due := append(*bucket, w.far[slot]...)
	*bucket = due[:0]
	delete(w.far, slot)
	return due
}

func (w *wheel) reset() { *w = wheel{far: map[history.Slot][]history.ID{}} }
