// Package labels reads what an operator's labels say to the agent.
package labels

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/internal/nearest"
)

const (
	maxPriority   = 10
	maxLabelBytes = 200
)

var known = []string{"spes.enable", "spes.name", "spes.app", "spes.trigger", "spes.pin", "spes.priority", "spes.evict", "spes.ready"}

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
	// Ready is an HTTP path, with or without ":PORT" before it, that a start waits for.
	Ready string
	// Problem describes a label that could not be read. Such a container is never evicted.
	Problem string
}

func parseSwitch(value string) (on, valid bool) {
	value = strings.ToLower(value)
	on = slices.Contains([]string{"true", "yes", "on", "1"}, value)
	return on, on || slices.Contains([]string{"false", "no", "off", "0"}, value)
}

// Selected tells whether the agent manages a group. An unreadable switch means no.
func Selected(group platform.Group) bool {
	value := strings.TrimSpace(group.Labels["spes.enable"])
	on, _ := parseSwitch(value)
	return on || value == "" && group.Enabled
}

// WhyNotSelected follows "because", for a group that is not Selected.
func WhyNotSelected(group platform.Group) string {
	value := strings.TrimSpace(group.Labels["spes.enable"])
	if on, valid := parseSwitch(value); valid && !on {
		return "its label spes.enable, or a [[select]] rule, is false"
	}
	why := "it has no label spes.enable=true, and no [[select]] rule in the config matches it"
	if slips := Unknown(group.Labels); slips != nil {
		why += ". Also, " + strings.Join(slips, ". Also, ")
	}
	return why
}

// Parse reads a group's labels, over its platform's defaults.
func Parse(group platform.Group) Labels {
	text := func(key string) string { return clip(strings.TrimSpace(group.Labels[key])) }
	parsed := Labels{
		Function: group.Scope + "/" + cmp.Or(text("spes.name"), clip(group.Name)),
		App:      cmp.Or(text("spes.app"), clip(group.App)),
		Trigger:  cmp.Or(text("spes.trigger"), group.Trigger),
		Evict:    Depth(cmp.Or(strings.ToLower(text("spes.evict")), string(DepthAuto))),
		Ready:    text("spes.ready"),
		Problem:  group.Problem,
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
	if parsed.Ready != "" && !stopping.ValidReadyPath(parsed.Ready) {
		invalid("spes.ready", "a path such as /healthz or :8081/healthz")
	}
	return parsed
}

// clip makes a label fit to print: control characters would give orders to an operator's terminal.
func clip(value string) string {
	return strings.Join(strings.FieldsFunc(strings.ToValidUTF8(value[:min(len(value), maxLabelBytes)], ""), unicode.IsControl), "")
}

// parsePriority clamps a number, since its meaning is plain.
func parsePriority(value string) (priority int, valid bool) {
	if named, ok := map[string]int{"": 0, "low": -3, "normal": 0, "high": 3}[strings.ToLower(value)]; ok {
		return named, true
	}
	number, err := strconv.Atoi(value)
	return max(-maxPriority, min(number, maxPriority)), err == nil
}

// Unknown returns a sentence for each label that is meant for the agent and has no effect.
func Unknown(labels map[string]string) (sentences []string) {
	for _, key := range slices.Sorted(maps.Keys(labels)) {
		if !strings.HasPrefix(strings.ToLower(key), "spes.") || key == stopping.RecordLabel || slices.Contains(known, key) {
			continue
		}
		advice := "the labels are " + strings.Join(known, ", ")
		if meant := nearest.Name(key, known); meant != "" {
			advice = "did you mean " + meant + "?"
		}
		sentences = append(sentences, fmt.Sprintf("the label %.*q is unknown, and ignored; %s", maxLabelBytes, key, advice))
	}
	if value := strings.TrimSpace(labels["spes.enable"]); value != "" {
		if _, valid := parseSwitch(value); !valid {
			sentences = append(sentences, fmt.Sprintf("the label spes.enable=%.*q is taken for false; write true or false", maxLabelBytes, value))
		}
	}
	return sentences
}
