// Package doctor owns the checks of `spes doctor`. They try each feature rather than compare
// versions, leave nothing behind, and are safe beside a running agent.
package doctor

import (
	"context"
	"fmt"
	"io"
	"os"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/platform"
)

type grade string

const (
	gradeOK grade = "ok"
	// gradeWarn is for what makes the agent less useful, gradeFail for what keeps it from its job.
	gradeWarn grade = "warn"
	gradeFail grade = "FAIL"
)

// finding is the result of one check. Any but a good one has a cost and a way to mend it.
type finding struct {
	grade            grade
	fact, cost, mend string
}

func good(format string, args ...any) finding {
	return finding{grade: gradeOK, fact: fmt.Sprintf(format, args...)}
}

// Run prints every finding, and returns an error if any of them is a failure.
func Run(ctx context.Context, source *config.Source, out io.Writer) error {
	joinErr := platform.JoinNodeCgroups()
	failures := 0
	report := func(topic string, findings ...finding) {
		for _, f := range findings {
			fmt.Fprintf(out, "%-4s  %-10s  %s\n", f.grade, topic, api.Plain(f.fact))
			if f.grade != gradeOK {
				fmt.Fprintf(out, "%18sCost: %s\n%18sMend: %s\n", "", api.Plain(f.cost), "", api.Plain(f.mend))
			}
			if f.grade == gradeFail {
				failures++
			}
		}
	}
	settings, err := source.Load()
	report("config", checkConfig(err))
	if os.Geteuid() != 0 {
		report("user", finding{gradeFail, "this is not root",
			"the kubelet, containerd, eBPF, the history, the ports and the gossip key go unchecked", "run sudo spes doctor"})
	}
	report("cgroups", checkCgroups(joinErr))
	report("paging", checkPaging())
	swap := readSwapSetup()
	// This comes first, since the advice on swap is safe only after it.
	if os.Geteuid() == 0 {
		report("kubelet", checkKubelets(swap.zram || swap.disk)...)
	}
	report("swap", checkSwap(swap))
	if os.Geteuid() == 0 {
		status, agentErr := askAgent(ctx, settings.Socket)
		running := !absent(agentErr)
		report("eBPF", checkProbes())
		containerds, functions := checkContainerds(ctx, settings)
		report("containerd", containerds...)
		report("functions", functions...)
		directory := checkState(settings.StateDir)
		report("state", directory)
		// Settings that were read in part would be blamed for what the file did not say.
		if err == nil {
			if directory.grade != gradeFail {
				report("history", checkStore(settings, running))
			}
			report("listen", checkListen(settings.Listen, running))
			report("gossip", checkGossip(settings.Gossip, running))
		}
		report("agent", checkAgent(settings.Socket, status, agentErr)...)
	}
	if failures > 0 {
		return fmt.Errorf("%d of the checks failed", failures)
	}
	return nil
}

func checkConfig(err error) finding {
	if err != nil {
		return finding{gradeFail, err.Error(), wontStart + ", and a reload keeps the old settings",
			"correct it; docs/configuration.md lists every key"}
	}
	return good("the settings are valid")
}
