package lifecycle

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/spes/spes/probes"
)

const (
	faasdNamespace  = "openfaas-fn"
	faasdAnnotation = "com.openfaas.annotations."
	maxPriority     = 10
	maxLabelBytes   = 200
)

// Depth is a value of the label spes.evict.
type Depth string

// The depths.
const (
	DepthAuto      Depth = "auto"
	DepthHibernate Depth = "hibernate"
	DepthStop      Depth = "stop"
	DepthNever     Depth = "never"
)

// Labels is what a container's labels say to the agent.
type Labels struct {
	// Function is NAMESPACE/NAME. Containers that share it are one function.
	Function     string
	App, Trigger string
	Pinned       bool
	Priority     int
	Evict        Depth
	// Problem describes a label that could not be read. Such a container is never evicted.
	Problem string
}

// label reads a key, or the faasd annotation of that name.
func label(labels map[string]string, key string) string {
	return strings.TrimSpace(cmp.Or(labels[key], labels[faasdAnnotation+key]))
}

func parseSwitch(value string) (on, valid bool) {
	value = strings.ToLower(value)
	on = slices.Contains([]string{"true", "yes", "on", "1"}, value)
	return on, on || slices.Contains([]string{"false", "no", "off", "0"}, value)
}

// selected tells whether the agent manages a container. An unreadable switch means no.
func selected(ref probes.Ref, labels map[string]string) bool {
	value := label(labels, "spes.enable")
	on, _ := parseSwitch(value)
	return on || value == "" && ref.Namespace == faasdNamespace
}

func parseLabels(ref probes.Ref, labels map[string]string) Labels {
	text := func(key string) string {
		value := label(labels, key)
		return strings.ToValidUTF8(value[:min(len(value), maxLabelBytes)], "")
	}
	parsed := Labels{
		Function: ref.Namespace + "/" + cmp.Or(text("spes.name"), text("nerdctl/name"), ref.ID),
		App:      text("spes.app"),
		Trigger:  cmp.Or(text("spes.trigger"), faasdTrigger(labels)),
		Evict:    Depth(cmp.Or(strings.ToLower(text("spes.evict")), string(DepthAuto))),
	}
	invalid := func(key, want string) {
		parsed.Problem = fmt.Sprintf("its label %s=%q is not %s", key, text(key), want)
	}
	if !slices.Contains([]Depth{DepthAuto, DepthHibernate, DepthStop, DepthNever}, parsed.Evict) {
		invalid("spes.evict", "auto, hibernate, stop or never")
	}
	var valid bool
	if parsed.Pinned, valid = parseSwitch(cmp.Or(text("spes.pin"), "false")); !valid {
		invalid("spes.pin", "true or false")
	}
	if parsed.Priority, valid = parsePriority(text("spes.priority")); !valid {
		invalid("spes.priority", fmt.Sprintf("low, normal, high or a whole number from -%d to %[1]d", maxPriority))
	}
	return parsed
}

// parsePriority clamps a number, since its meaning is plain.
func parsePriority(value string) (priority int, valid bool) {
	if named, ok := map[string]int{"": 0, "low": -3, "normal": 0, "high": 3}[strings.ToLower(value)]; ok {
		return named, true
	}
	number, err := strconv.Atoi(value)
	return max(-maxPriority, min(number, maxPriority)), err == nil
}

func faasdTrigger(labels map[string]string) string {
	switch topic := labels[faasdAnnotation+"topic"]; {
	case strings.Contains(topic, "cron-function"):
		return "timer"
	case topic != "":
		return "event"
	default:
		return "http"
	}
}

// orchestrator names the system that owns a container and would fight the agent, if any.
func orchestrator(c probes.Container) string {
	switch {
	case c.Namespace == "k8s.io" || c.Labels["io.cri-containerd.kind"] != "" || c.Labels["io.kubernetes.pod.name"] != "":
		return "Kubernetes"
	case c.Namespace == "moby" || c.Labels["com.docker/engine.bundle.path"] != "":
		return "Docker"
	default:
		return ""
	}
}
