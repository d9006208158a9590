package live

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"syscall"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/state/history"
)

// agents share out the functions of one node, as the nodes of a cluster would.
type agents []*rig.Agent

func (n *Node) startAgents(who Contender) (started agents, err error) {
	keyFile := filepath.Join(n.Dir, "gossip.key")
	if who.Gossip {
		key, err := exec.Command(rig.Binary(), "keygen").Output()
		if err = errors.Join(err, os.WriteFile(keyFile, key, 0o600)); err != nil {
			return nil, err
		}
	}
	for at := range who.Agents {
		agent, err := n.NewAgent("", "--slot", n.slot.String())
		if err != nil {
			return started, err
		}
		agent.Rename(fmt.Sprint(at))
		settings := who.Settings
		for id := at; id < len(n.functions); id += who.Agents {
			settings += fmt.Sprintf("\n[[select]]\nname = %q", n.functions[id].ID)
		}
		if who.Gossip {
			agent.Args = append(agent.Args, "--node-name", fmt.Sprint("node", at), "--gossip-key-file", keyFile,
				"--gossip-bind", fmt.Sprint("127.0.0.", at+1), "--join", "127.0.0.1")
		}
		if who.NoBulkReads {
			if agent.Wrapper, err = withoutBulkReads(); err != nil {
				return started, err
			}
		}
		started = append(started, agent)
		if err := errors.Join(os.RemoveAll(agent.StateDir), agent.Configure(settings), agent.Start()); err != nil {
			return started, err
		}
	}
	return started, nil
}

// teach gives each agent the past calls of its own functions.
func (n *Node) teach(ctx context.Context, all agents, shift history.Slot) error {
	for at, agent := range all {
		past := make([]history.Frame, len(n.trace.past))
		for nth, frame := range n.trace.past {
			past[nth].Slot = frame.Slot
			for _, call := range frame.Calls {
				if int(call.ID)%len(all) == at {
					past[nth].Calls = append(past[nth].Calls, call)
				}
			}
		}
		// The agent refuses while its store waits for a saturated disk.
		if err := rig.Await(n.Patience, func() error {
			log, err := n.trace.eventLog(n.slot, past, shift)
			if err == nil {
				_, err = agent.Import(ctx, log)
			}
			return err
		}); err != nil {
			return err
		}
	}
	return nil
}

func (n *Node) coldStarts(ctx context.Context, all agents) (total int, err error) {
	for _, agent := range all {
		var status api.Status
		// The client's own patience is too short for emulation.
		if err := rig.Await(n.Patience, func() (err error) { status, err = agent.Status(ctx); return err }); err != nil {
			return 0, err
		}
		for _, f := range status.Functions {
			total += int(f.ColdStarts)
		}
	}
	return total, nil
}

func (all agents) stop() (err error) {
	for _, agent := range all {
		err = errors.Join(err, agent.Stop(syscall.SIGTERM))
	}
	return err
}
