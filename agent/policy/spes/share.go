package spes

import (
	"slices"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/state/history"
)

// Profile implements policy.Sharer. An always-warm function has no waiting times, so its evidence
// is the slots observed.
func (p *Policy) Profile(id history.ID) policy.Profile {
	if !p.has(id) {
		return policy.Profile{Category: unknown.String()}
	}
	k := p.knowledge[id]
	shown := k.inForce()
	return policy.Profile{Category: shown.Category.String(), Waits: slices.Clone(shown.Values), Evidence: k.Pattern.Evidence}
}

// Adopt implements policy.Sharer. The profile serves while the function is unknown here, beside
// its keep-alive.
func (p *Policy) Adopt(id history.ID, profile policy.Profile) {
	c, ok := parseCategory(profile.Category)
	if !ok || c == unknown || !p.has(id) || len(profile.Waits) > maxModes {
		return
	}
	k, offered := p.knowledge[id], pattern{Category: c, Values: slices.Sorted(slices.Values(profile.Waits))}
	if !offered.valid() || k.Pattern.Category != unknown ||
		c == k.Adopted.Category && slices.Equal(offered.Values, k.Adopted.Values) {
		return
	}
	// A dense function's values are a range, which must not hold it loaded for days.
	if c == dense && slices.ContainsFunc(offered.Values, func(wait int) bool { return wait > day }) {
		return
	}
	k.Adopted = offered
	p.guide(id)
	p.changed(id)
}

// Expect implements policy.Sharer. It ignores a slot that is over, or further off than any link.
func (p *Policy) Expect(id history.ID, slot history.Slot) {
	now := max(p.now, p.timeline.End())
	if !p.has(id) || slot < now || slot > now+2*maxLag {
		return
	}
	k := p.knowledge[id]
	_, after := p.settings.margins()
	k.expected = slices.DeleteFunc(k.expected, func(other history.Slot) bool {
		return other == slot || other+history.Slot(after) < now
	})
	k.expected = append(k.expected, slot)
	p.guide(id)
}

var _ interface {
	policy.Policy
	policy.Linker
	policy.Keeper
	policy.Sharer
} = (*Policy)(nil)
