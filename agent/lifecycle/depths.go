package lifecycle

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/probes"
)

// Depths says why the agent would not hibernate the instance, and why it would not stop it. An
// empty answer means that it would. With survey it takes a new look at the sockets first.
func (i *Instance) Depths(survey bool) (hibernate, stop string) {
	i.mu.Lock()
	t := i.task
	i.mu.Unlock()
	if survey && t != nil && t.watch != nil {
		_, _ = i.survey(t)
	}
	return why(i.mayHibernate()), why(i.mayStop(false))
}

// why words a refusal without its class.
func why(err error) string {
	if err == nil {
		return ""
	}
	return strings.TrimPrefix(err.Error(), ErrUnfit.Error()+": ")
}

// reconnectTime is how long a function that has lost an outbound connection still counts as
// connected: a queue's consumer may be waiting to try again.
const reconnectTime = time.Hour

// survey is what a task has open, and what that means for its sleep.
type survey struct {
	probes.Sockets
	connected bool
	// restless is set when it is connected and has a timer running.
	restless bool
}

func (i *Instance) survey(t *task) (survey, error) {
	sockets, err := t.watch.Sockets(t.pid)
	if errors.Is(err, os.ErrNotExist) {
		err = busy("its task is ending")
	}
	if err != nil {
		return survey{}, err
	}
	found := survey{Sockets: sockets}
	i.locked(func() {
		if sockets.Outbound > 0 {
			t.lastOutbound = time.Now()
		}
		found.connected = sockets.Inbound > 0 || time.Since(t.lastOutbound) < reconnectTime
	})
	found.restless = found.connected && hasTimer(t.cgroup.processes())
	i.locked(func() { i.surveyed = &found })
	return found, nil
}

// mayHibernate holds the conditions for any eviction. Those on sockets use the last survey.
func (i *Instance) mayHibernate() error {
	i.mu.Lock()
	defer i.mu.Unlock()
	switch owner := orchestrator(i.container); {
	case owner != "":
		return unfit(owner + " owns it")
	case i.labels.Problem != "":
		return unfit(i.labels.Problem)
	case i.labels.Pinned:
		return unfit("it is pinned")
	case i.labels.Evict == DepthNever:
		return unfit("its label spes.evict is never")
	case i.task != nil && i.task.blind != nil:
		return unfit("nothing could wake it: " + i.task.blind.Error())
	case i.surveyed != nil && !i.surveyed.Reachable:
		return unfit("it has no socket through which a call could wake it")
	}
	return nil
}

// mayStop adds the conditions for a stop. Unless it is ordered, or the label asks for it, only a
// stop that can lose nothing is allowed.
func (i *Instance) mayStop(ordered bool) error {
	if err := i.mayHibernate(); err != nil {
		return err
	}
	i.mu.Lock()
	c, depth, sockets, obstacle := i.container, i.labels.Evict, i.surveyed, ""
	if i.task != nil {
		obstacle = i.task.unstoppable
	}
	i.mu.Unlock()
	careful := !ordered && depth != DepthStop
	faasd := i.manager.Faasd.ownsNetwork(c)
	switch {
	case depth == DepthHibernate:
		return unfit("its label spes.evict is hibernate")
	case faasd && depth != DepthStop:
		return unfit("on faasd a stop can fail a request, so it takes the label spes.evict=stop")
	case c.HostNetwork:
		return unfit("it uses the host's network, where no gate can hold its callers")
	case !faasd && !outlivesTask(c.Netns):
		return unfit("its network namespace does not outlive its task")
	case i.manager.sharesNetns(i, c.Netns):
		return unfit("another function is in its network namespace")
	case c.Terminal:
		return unfit("it has a terminal")
	case sockets == nil:
		return nil
	case sockets.ServesUDP:
		return unfit("it serves UDP, which the gate cannot hold")
	case len(sockets.Ports) == 0:
		return unfit("it listens on no port that the gate could guard")
	case len(sockets.Ports) > probes.MaxGatedPorts:
		return unfit(fmt.Sprintf("it listens on more than %d ports", probes.MaxGatedPorts))
	case careful && sockets.connected:
		return unfit("it has an open connection, or has lately had one")
	case careful && sockets.Shared:
		return unfit("it shares its network namespace")
	// Clients retry on a reused connection that breaks, but not on a new one.
	case sockets.Expecting:
		return busy("a caller has connected and not yet sent its request")
	// Under TLS or HTTP/2, bytes that went out after a request need not be its answer.
	case sockets.Inbound > 0 && (sockets.restless || sockets.Outbound > 0):
		return busy("it may still owe an answer on an open connection")
	case !ordered && obstacle != "":
		return unfit(obstacle)
	}
	return nil
}

// outlivesTask tells whether path is a network namespace that a mount keeps alive, other than
// the agent's own.
func outlivesTask(path string) bool {
	var filesystem unix.Statfs_t
	if strings.HasPrefix(path, "/proc/") || unix.Statfs(path, &filesystem) != nil || filesystem.Type != unix.NSFS_MAGIC {
		return false
	}
	theirs, _ := os.Stat(path)
	// Not /proc/self: the main thread may be visiting a function's namespace.
	ours, _ := os.Stat("/proc/thread-self/ns/net")
	return !os.SameFile(theirs, ours)
}
