package agent

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/internal/words"
)

// agentPatience is how long release waits to hear from an agent before it acts alone.
const agentPatience = 2 * time.Second

// Release wakes everything that an agent put to sleep: through the agent if it answers, and
// otherwise alone.
func Release(ctx context.Context, settings config.Config, out io.Writer) error {
	if err := platform.JoinNodeCgroups(); err != nil {
		return err
	}
	client := api.NewClient(settings.Socket)
	asking, cancel := context.WithTimeout(ctx, agentPatience)
	defer cancel()
	if status, err := client.Status(asking); err == nil && status.Health.WakePathAlive {
		woken, err := client.Release(ctx)
		if err == nil {
			fmt.Fprintf(out, "The running agent woke %s. It will evict them again when they are idle.\n", words.Count(len(woken), "function"))
		}
		return err
	}
	owner := settings.StateDir
	if owner == config.Defaults().StateDir {
		owner = ""
	}
	return releaseAlone(ctx, settings, owner, out)
}

func releaseAlone(ctx context.Context, settings config.Config, owner string, out io.Writer) error {
	if os.Geteuid() != 0 {
		return errors.New("only root can wake functions; try sudo")
	}
	thawed, undoErr := undoEarlierAgent(owner)
	if thawed > 0 {
		fmt.Fprintf(out, "Thawed %s that an older agent froze.\n", words.Count(thawed, "function"))
	}
	options, err := lifecycleOptions(settings)
	if err != nil {
		return errors.Join(undoErr, err)
	}
	if options.Containerd != nil {
		defer options.Containerd.Close()
	}
	started, err := lifecycle.StartStopped(ctx, options)
	if errors.Is(err, lifecycle.ErrNoContainerd) {
		fmt.Fprintf(out, "Any stopped function stays so until the next release or start: %v\n", err)
		return undoErr
	}
	fmt.Fprintf(out, "Started %s. Hibernated ones answer without the agent.\n", words.Count(len(started), "stopped function"))
	return errors.Join(undoErr, err)
}

// undoEarlierAgent restores the settings that a killed agent had lifted, and thaws what the
// first release froze under the given state directory, or under any if that is empty.
func undoEarlierAgent(stateDir string) (thawed int, err error) {
	cgroups, err := lifecycle.ThawMarked(stateDir)
	return len(cgroups), errors.Join(err, cgroup.RestoreAll())
}
