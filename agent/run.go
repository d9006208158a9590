package agent

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"os"
	"runtime"
	"syscall"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
	"github.com/spes/spes/state"
)

// Run is the daemon. It returns when ctx has ended and every function is awake.
func Run(ctx context.Context, source *config.Source) error {
	reloads := notifyReload()
	// Go's scheduler knows no priorities: with every processor taken, a wake waits up to 10 ms for one.
	runtime.GOMAXPROCS(max(runtime.GOMAXPROCS(0), 8))
	settings, err := source.Load()
	if err != nil {
		return err
	}
	var level slog.LevelVar
	level.Set(settings.LogLevel)
	log := slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: &level}))

	// The store's lock comes first: a second agent must not wake the first one's sleepers.
	opened, err := openStore(settings, log)
	if err != nil {
		return err
	}
	a := newAgent(settings, log, &recorder{store: opened, log: log})
	defer a.recorder.close()
	control, err := api.ListenControl(settings.Socket)
	if err != nil {
		return err
	}
	defer control.Close()
	if thawed, err := lifecycle.ThawMarked(settings.StateDir); err != nil || len(thawed) > 0 {
		log.Warn("thawed what an earlier agent left frozen", "cgroups", len(thawed), "error", err)
	}

	a.loadProbes()
	if a.probes != nil {
		defer a.probes.Close()
	}
	latency := api.NewWakeLatency()
	manager, err := a.newManager(latency)
	if err != nil {
		return err
	}
	defer manager.Containerd.Close()
	a.fleet = managerFleet{manager}
	web, err := a.listen()
	if err != nil {
		return err
	}
	if err := a.startGossip(ctx); err != nil {
		return err
	}

	// Stopped functions are started while the history loads.
	managed := make(chan error, 1)
	go func() { managed <- manager.Run(ctx) }()
	a.begin()
	defer serve(control, api.Control(a))()
	if web != nil {
		defer serve(web, api.Watch(a, latency))()
	}
	log.Info("running", "version", Version(), "policy", settings.Policy, "slot", a.slotTime, "dry_run", settings.DryRun)
	if !a.nodeMemory().HasSwap() {
		log.Warn(noSwapWarning)
	}
	a.background.Go(func() { a.reloadOn(ctx, reloads, source, &level) })
	a.background.Go(func() { a.tellSystemd(ctx) })
	a.loop(ctx)

	err = <-managed
	a.background.Wait()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.savePartialSlot()
	if err == nil {
		log.Info("stopped; every function is awake")
	}
	return err
}

func openStore(settings config.Config, log *slog.Logger) (store, error) {
	opened, err := state.Open(settings.StateDir, settings.Slot.Duration, settings.History)
	switch {
	case errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) || errors.Is(err, syscall.EROFS) || errors.Is(err, syscall.EIO):
		return noStore{fmt.Errorf("%w; restart the agent once that is mended", err)}, nil
	case errors.Is(err, state.ErrNewer) || errors.Is(err, state.ErrSlotLength):
		// No other agent holds the store, and this one will not run.
		return nil, errors.Join(err, releaseAlone(context.Background(), settings, settings.StateDir, os.Stderr))
	case err != nil:
		return nil, err
	}
	if damage := opened.Damage(); damage != "" {
		log.Warn(damage)
	}
	return opened, nil
}

func (a *agent) loadProbes() {
	if _, a.probesErr = lifecycle.UnifiedRoot(); a.probesErr == nil {
		a.probes, a.probesErr = probes.Load()
	}
	if a.probesErr != nil {
		a.log.Warn("eBPF cannot load, so the agent learns from task starts alone and evicts nothing", "error", a.probesErr)
		return
	}
	if err := a.probes.SignalError(); err != nil {
		a.log.Warn("a signal will not wake a hibernated function", "error", err)
	}
	a.applyIgnore()
}

func (a *agent) applyIgnore() {
	if a.probes == nil {
		return
	}
	if err := a.probes.SetIgnore(a.config.Ignore.Rules()); err != nil {
		a.log.Error("some ignored traffic will count as calls", "error", err)
	}
}

// lifecycleOptions returns the options that need no agent.
func lifecycleOptions(settings config.Config) (lifecycle.Options, error) {
	client, err := probes.Connect(settings.Containerd)
	return lifecycle.Options{
		Containerd: client, Faasd: settings.Faasd, Log: slog.Default(),
		StopTimeout: settings.StopTimeout.Duration, StartTimeout: settings.StartTimeout.Duration,
	}, err
}

func (a *agent) newManager(latency *api.WakeLatency) (*lifecycle.Manager, error) {
	options, err := lifecycleOptions(a.config)
	if err != nil {
		return nil, err
	}
	options.Probes, options.Owner, options.DryRun, options.Log = a.probes, a.config.StateDir, a.config.DryRun, a.log
	options.Quiet = min(max(a.slotTime/4, 100*time.Millisecond), 5*time.Second)
	options.StopAfter = time.Duration(a.config.StopAfter) * a.slotTime
	options.Called = a.called
	options.Woke = func(depth lifecycle.Depth, took time.Duration) {
		latency.Observe(string(depth), took)
		a.nudge()
	}
	return lifecycle.NewManager(options), nil
}

// listen returns no listener when HTTP is off, or when nobody asked for it and its port is taken.
func (a *agent) listen() (net.Listener, error) {
	if a.config.Listen == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", a.config.Listen)
	if err != nil && a.config.Listen == config.Defaults().Listen {
		a.log.Warn("no metrics and no status page", "error", err)
		return nil, nil
	}
	return listener, err
}

func serve(listener net.Listener, handler http.Handler) (stop func()) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10}
	go func() { _ = server.Serve(listener) }()
	return func() { server.Close() }
}
