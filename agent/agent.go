// Package agent owns the daemon's loop. Once a slot it takes what the probes counted, records
// it, asks the policy, and tells each container whether it is wanted. Wakes do not pass through
// here: they go from a probe straight to lifecycle.
package agent

import (
	"log/slog"
	"sync"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/state/history"
)

// agent is the running daemon. It holds the parts, and the order in which they hear of a slot.
type agent struct {
	log        *slog.Logger
	clock      clock
	fleet      fleet
	host       host
	recorder   *recorder
	background sync.WaitGroup

	// The wake path uses these, and so never takes mu.
	room   *room
	chains *chains
	gossip *gossip

	mu       sync.Mutex // guards the rest
	config   config.Config
	calendar calendar
	planning planning
	// peak is nil until a memory request is asked for, and was measured in peakSlot.
	peak     *sizing.Peak
	peakSlot history.Slot
	*learner
}

// newAgent returns an agent that has yet to be given its fleet.
func newAgent(settings config.Config, log *slog.Logger, clock clock, host host, recorder *recorder) *agent {
	room, learner := new(room), newLearner(recorder, log, settings.DryRun)
	chains := newChains(clock, room, learner.trials)
	return &agent{
		log: log, clock: clock, host: host, recorder: recorder, config: settings,
		room: room, planning: planning{lastWithin: clock.steady()}, chains: chains, gossip: &gossip{log: log, clock: clock, chains: chains},
		calendar: newCalendar(clock), learner: learner,
	}
}
