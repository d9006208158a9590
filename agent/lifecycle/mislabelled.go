package lifecycle

import (
	"maps"
	"slices"
	"sync"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// mislabelled remembers the labels that are meant for the agent and have no effect.
type mislabelled struct {
	mu    sync.Mutex // guards slips
	slips map[probes.Ref][]string
}

func labelSlips(group platform.Group) (slips []string) {
	parsed := labels.Parse(group)
	for _, sentence := range labels.Unknown(group.Labels) {
		slips = append(slips, "on "+parsed.Function+", "+sentence)
	}
	if parsed.Problem != "" && labels.Selected(group) {
		slips = append(slips, parsed.Function+" is never evicted, since "+parsed.Problem)
	}
	return slips
}

func foreignRecord(ref probes.Ref) string {
	return "on " + ref.String() + ", " + stopping.ErrForeign.Error()
}

// note replaces a container's slips, and returns those that are new.
func (m *mislabelled) note(ref probes.Ref, slips []string) (fresh []string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	known := m.slips[ref]
	delete(m.slips, ref)
	for _, slip := range slips {
		if m.slips[ref] = append(m.slips[ref], slip); !slices.Contains(known, slip) {
			fresh = append(fresh, slip)
		}
	}
	return fresh
}

// keep forgets the containers that are not listed.
func (m *mislabelled) keep(listed map[probes.Ref]map[string]string) {
	m.mu.Lock()
	defer m.mu.Unlock()
	maps.DeleteFunc(m.slips, func(ref probes.Ref, _ []string) bool {
		_, exists := listed[ref]
		return !exists
	})
}

// Mislabelled returns a sentence for each label, on any container, that is meant for the agent
// and has no effect.
func (m *Manager) Mislabelled() []string {
	var all []string
	for _, s := range m.allSources() {
		s.mislabelled.mu.Lock()
		for _, slips := range s.mislabelled.slips {
			all = append(all, slips...)
		}
		s.mislabelled.mu.Unlock()
	}
	slices.Sort(all)
	return slices.Compact(all)
}
