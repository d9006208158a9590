package agent

import (
	"context"
	"log/slog"
	"os"
	"os/signal"
	"reflect"
	"syscall"
	"time"

	"github.com/coreos/go-systemd/v22/daemon"

	"github.com/spes/spes/agent/config"
)

// tellSystemd reports readiness, and feeds the watchdog only while the wake path is alive. It
// does nothing when the agent is not a unit.
func tellSystemd(ctx context.Context, wakePathAlive func() bool) {
	notify := func(state string) { _, _ = daemon.SdNotify(false, state) }
	notify(daemon.SdNotifyReady)
	defer notify(daemon.SdNotifyStopping)
	var feed <-chan time.Time
	if limit, _ := daemon.SdWatchdogEnabled(false); limit > 0 {
		feed = time.Tick(limit / 4)
	}
	for {
		select {
		case <-ctx.Done():
			return
		case <-feed:
			if wakePathAlive() {
				notify(daemon.SdNotifyWatchdog)
			}
		}
	}
}

// notifyReload is called first of all, since a SIGHUP that nobody awaits ends the process.
func notifyReload() <-chan os.Signal {
	reloads := make(chan os.Signal, 1)
	signal.Notify(reloads, syscall.SIGHUP)
	// So does a log line to a pipe whose reader has gone.
	signal.Ignore(syscall.SIGPIPE)
	return reloads
}

func (a *agent) reloadOn(ctx context.Context, reloads <-chan os.Signal, source *config.Source, level *slog.LevelVar) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-reloads:
		}
		a.gossip.reloadKeys()
		settings, err := source.Load()
		if err != nil {
			a.log.Error("reload failed; the old settings stay", "error", err)
			continue
		}
		level.Set(settings.LogLevel)
		a.reload(settings)
	}
}

// reload takes the settings that can change while the agent runs.
func (a *agent) reload(settings config.Config) {
	a.mu.Lock()
	defer a.mu.Unlock()
	old := a.config
	a.config.LogLevel, a.config.Ignore, a.config.MemoryReserve = settings.LogLevel, settings.Ignore, settings.MemoryReserve
	a.host.ignore(a.config.Ignore, a.log)
	a.config.Select = settings.Select
	a.fleet.SetSelect(settings.Select)
	a.config.MemoryBudget, a.config.KeepWarm = settings.MemoryBudget, settings.KeepWarm
	unchanged := a.config
	a.config.Policy, a.config.Settings = settings.Policy, settings.Settings
	if !reflect.DeepEqual(a.config, unchanged) {
		a.relearn(reflect.DeepEqual(old.Settings, settings.Settings))
	}
	if !reflect.DeepEqual(a.config, settings) {
		a.log.Warn("some of the changed settings take effect only at a restart")
	}
	a.log.Info("reloaded", "policy", a.config.Policy)
}
