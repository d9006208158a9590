package platform

import (
	"context"
	"maps"
	"strings"
)

type faasd struct{}

// Owns goes by the label with which an operator gives faasd a further namespace.
func (faasd) Owns(c Container) bool {
	return c.Namespace == "openfaas-fn" || c.namespaceLabels["openfaas"] == "1" || c.namespaceLabels["openfaas"] == "true"
}

func (faasd) Group(_ context.Context, c Container) (Group, error) {
	const annotation = "com.openfaas.annotations."
	group := plain(c)
	group.Enabled, group.Labels = true, maps.Clone(c.Labels)
	group.NoStop = "faasd forwards the first request after a stop before the function listens, and so loses it"
	for key, value := range c.Labels {
		if name, annotated := strings.CutPrefix(key, annotation); annotated && c.Labels[name] == "" {
			group.Labels[name] = value
		}
	}
	group.Trigger = topicTrigger(c.Labels[annotation+"topic"])
	return group, nil
}

// topicTrigger reads the annotation by which OpenFaaS's connectors find a function.
func topicTrigger(topic string) string {
	switch {
	case strings.Contains(topic, "cron-function"):
		return "timer"
	case topic != "":
		return "event"
	default:
		return "http"
	}
}
