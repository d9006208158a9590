package lifecycle

import (
	"context"
	"iter"
	"slices"
	"strings"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

// everyGroup asks containerd about all its containers, managed or not.
func (m *Manager) everyGroup(ctx context.Context) iter.Seq2[*probes.Containerd, platform.Member] {
	return func(yield func(*probes.Containerd, platform.Member) bool) {
		for _, s := range m.allSources() {
			all, _ := s.client.List(ctx)
			members, _ := platform.Survey(ctx, s.client, all, *m.rules.Load())
			for _, member := range members {
				if !yield(s.client, member) {
					return
				}
			}
		}
	}
}

// WhyUnmanaged says why a name or a container's id is no function's, or is empty if no container has it.
func (m *Manager) WhyUnmanaged(ctx context.Context, name string) string {
	const shortID = 12
	for _, member := range m.everyGroup(ctx) {
		group, id, function := member.Group, member.Container.ID, labels.Parse(member.Group).Function
		names := []string{id, group.Name, group.OwnName, strings.TrimPrefix(function, group.Scope+"/")}
		switch {
		case name == "" || !slices.Contains(names, strings.TrimPrefix(name, group.Scope+"/")) && (len(name) < shortID || !strings.HasPrefix(id, name)):
		case labels.Selected(group):
			return "that container belongs to the function " + function
		default:
			return function + " is not managed, because " + labels.WhyNotSelected(group)
		}
	}
	return ""
}
