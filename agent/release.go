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
	"github.com/spes/spes/agent/lifecycle"
)

// agentPatience is how long release waits to hear from an agent before it acts alone.
const agentPatience = 2 * time.Second

// Release wakes everything that an agent put to sleep: through the agent if it answers, and
// otherwise alone. With the default state directory it thaws for every agent on the machine.
func Release(ctx context.Context, settings config.Config, out io.Writer) error {
	client := api.NewClient(settings.Socket)
	asking, cancel := context.WithTimeout(ctx, agentPatience)
	defer cancel()
	if status, err := client.Status(asking); err == nil && status.Health.WakePathAlive {
		woken, err := client.Release(ctx)
		if err == nil {
			fmt.Fprintf(out, "The running agent woke %d functions. It will evict them again when they are idle.\n", len(woken))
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
	thawed, thawErr := lifecycle.ThawMarked(owner)
	fmt.Fprintf(out, "Thawed %d hibernated functions.\n", len(thawed))
	options, err := lifecycleOptions(settings)
	if err != nil {
		return errors.Join(thawErr, err)
	}
	defer options.Containerd.Close()
	started, err := lifecycle.StartStopped(ctx, options)
	if errors.Is(err, lifecycle.ErrNoContainerd) {
		fmt.Fprintf(out, "Any stopped function stays so until the next release or start: %v\n", err)
		return thawErr
	}
	fmt.Fprintf(out, "Started %d stopped functions.\n", len(started))
	return errors.Join(thawErr, err)
}
