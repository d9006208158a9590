package spes

import (
	"math/bits"

	"github.com/spes/spes/state/history"
)

const wheelSlots = 64

// wheel holds the functions that are due in each coming slot. Each near slot has a bit for every
// function, so that an entry is cheap to move and functions are visited in the order of memory.
type wheel struct {
	near [wheelSlots][]uint64
	far  calendar
	due  []history.ID
}

// calendar lists functions by slot. Nothing is taken off it early, so its user must tell the
// entries that still count.
type calendar map[history.Slot][]history.ID

func (c calendar) add(id history.ID, slot history.Slot) { c[slot] = append(c[slot], id) }

func (c calendar) take(slot history.Slot) []history.ID {
	due := c[slot]
	delete(c, slot)
	return due
}

// fit makes room for an ID.
func (w *wheel) fit(id history.ID) {
	for len(w.near[0]) <= int(id>>6) {
		for i := range w.near {
			w.near[i] = append(w.near[i], 0)
		}
	}
}

// add schedules id for a slot after now.
func (w *wheel) add(id history.ID, slot, now history.Slot) {
	if slot-now < wheelSlots {
		w.near[slot&(wheelSlots-1)][id>>6] |= 1 << (id & 63)
	} else if slot != never {
		w.far.add(id, slot)
	}
}

// cancel undoes add for a near slot. A far entry stays, so the user must check what take returns.
func (w *wheel) cancel(id history.ID, slot history.Slot) {
	w.near[slot&(wheelSlots-1)][id>>6] &^= 1 << (id & 63)
}

// take empties a slot and returns its IDs, ascending and valid until the next call. It must be
// called for each slot in turn.
func (w *wheel) take(slot history.Slot) []history.ID {
	for _, id := range w.far.take(slot) {
		w.add(id, slot, slot)
	}
	near, due := w.near[slot&(wheelSlots-1)], w.due[:0]
	for i, word := range near {
		for ; word != 0; word &= word - 1 {
			due = append(due, history.ID(i<<6+bits.TrailingZeros64(word)))
		}
	}
	clear(near)
	w.due = due
	return due
}

func (w *wheel) reset() {
	w.far = calendar{}
	for _, near := range w.near {
		clear(near)
	}
}
