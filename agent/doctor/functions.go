package doctor

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/probes"
)

// census is what an agent would make of the node's containers. Each list holds functions' ids.
type census struct {
	selected, swapLimited, noCgroup, leftAlone []string
	// mislabelled maps a sentence about a label to the containers that have it.
	mislabelled map[string][]string
	// unfreeable does the same for any other reason why little can be paged out.
	unfreeable map[string][]string
}

// checkContainerds fails only when none answers: a socket may be left from a platform that is gone.
func checkContainerds(ctx context.Context, settings config.Config) (containerds, functions []finding) {
	const cost, mend = "its functions are not found, evicted or started again", "start containerd, or name its socket with --containerd"
	sockets := platform.Sockets(settings.Containerd)
	if len(sockets) == 0 {
		return []finding{{gradeFail, platform.ErrNoSocket.Error(), "no function is found", mend}}, nil
	}
	found := census{mislabelled: map[string][]string{}, unfreeable: map[string][]string{}}
	var silent []error
	for _, socket := range sockets {
		findings, err := found.take(ctx, socket, settings.Select)
		if containerds = append(containerds, findings...); err != nil {
			silent = append(silent, err)
		}
	}
	grade := gradeFail
	if len(silent) < len(sockets) {
		grade, functions = gradeWarn, found.findings(settings.Paging())
	}
	for _, err := range silent {
		containerds = append(containerds, finding{grade, err.Error(), cost, mend})
	}
	return containerds, functions
}

func (c *census) take(ctx context.Context, socket string, rules platform.Rules) ([]finding, error) {
	client, err := probes.Connect(socket)
	if err != nil {
		return nil, err
	}
	defer client.Close()
	all, err := client.List(ctx)
	if err != nil {
		return nil, err
	}
	findings := []finding{good("it answers on %s, and has %s", socket, words.Count(len(all), "container"))}
	members, err := platform.Survey(ctx, client, all, rules)
	if err != nil {
		findings = append(findings, finding{gradeWarn, fmt.Sprintf("%.300s", err), "containers whose labels cannot be read are not managed",
			"if they are Docker's, start dockerd"})
	}
	for _, member := range members {
		c.add(ctx, client, member)
	}
	return findings, nil
}

func (c *census) add(ctx context.Context, client *probes.Containerd, member platform.Member) {
	parsed := labels.Parse(member.Group)
	for _, sentence := range labels.Unknown(member.Group.Labels) {
		c.mislabelled[sentence] = append(c.mislabelled[sentence], parsed.Function)
	}
	if !labels.Selected(member.Group) {
		return
	}
	c.selected = append(c.selected, parsed.Function)
	if problem := cmp.Or(member.Group.Problem, parsed.Problem); problem != "" {
		c.leftAlone = append(c.leftAlone, fmt.Sprintf("%s (%s)", parsed.Function, problem))
	}
	container, err := client.Inspect(ctx, member.Container.Ref)
	if err != nil || container.Status != probes.TaskRunning && container.Status != probes.TaskPaused {
		return
	}
	if group, err := cgroup.Of(container.PID, container.CgroupsPath, member.Group.SharedCgroup); err != nil {
		c.noCgroup = append(c.noCgroup, fmt.Sprintf("%s (%v)", parsed.Function, err))
	} else if paging.SwapLimited(group) {
		c.swapLimited = append(c.swapLimited, parsed.Function)
	} else if why := paging.Unswappable(group); why != "" {
		c.unfreeable[why] = append(c.unfreeable[why], parsed.Function)
	}
}

func (c *census) findings(settings paging.Settings) (findings []finding) {
	if selected := slices.Compact(slices.Sorted(slices.Values(c.selected))); len(selected) > 0 {
		findings = append(findings, good("%d selected: %s", len(selected), words.Some(selected)))
	} else {
		findings = append(findings, finding{gradeWarn, "no container is selected", "the agent has nothing to do",
			"label containers spes.enable=true, or add a [[select]] rule to the config"})
	}
	for _, sentence := range slices.Sorted(maps.Keys(c.mislabelled)) {
		findings = append(findings, finding{gradeWarn, words.Some(c.mislabelled[sentence]) + ": " + sentence,
			"it does not do what was meant", "correct the label"})
	}
	if c.leftAlone != nil {
		findings = append(findings, finding{gradeWarn, "left as they are: " + words.Some(c.leftAlone), "these are never evicted",
			"correct what is named; configuration.md lists the labels"})
	}
	if c.noCgroup != nil {
		findings = append(findings, finding{gradeWarn, "no usable cgroup: " + words.Some(c.noCgroup), "these are never evicted",
			"run them with runc 1.1 or later, each in a cgroup of its own"})
	}
	for _, why := range slices.Sorted(maps.Keys(c.unfreeable)) {
		findings = append(findings, finding{gradeWarn, words.Some(c.unfreeable[why]) + ": " + why,
			"almost nothing can be freed from them", "change that, or label them spes.evict=never"})
	}
	switch {
	case c.swapLimited == nil:
	case settings.OverrideSwapLimit:
		findings = append(findings, good("override_swap_limit lifts, for each page-out, the swap limit of %s", words.Some(c.swapLimited)))
	default:
		findings = append(findings, finding{gradeWarn, "a swap limit keeps memory in RAM: " + words.Some(c.swapLimited),
			"almost nothing can be freed from them, since their heaps cannot be paged out",
			"grant them swap (--memory-swap, or the kubelet's LimitedSwap), or set override_swap_limit = true"})
	}
	return findings
}
