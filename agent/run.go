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
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/probes"
	"github.com/spes/spes/state"
)

// Run is the daemon. It returns when ctx has ended and every function is running.
func Run(ctx context.Context, source *config.Source) error {
	if err := platform.JoinNodeCgroups(); err != nil {
		return err
	}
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
	recorder := &recorder{store: opened, log: log}
	defer recorder.close()
	control, err := api.ListenControl(settings.Socket)
	if err != nil {
		return err
	}
	defer control.Close()
	if thawed, err := undoEarlierAgent(settings.StateDir); err != nil || thawed > 0 {
		log.Warn("undid what an earlier agent left behind", "thawed", thawed, "error", err)
	}

	pager := paging.NewNode(settings.Paging(), log)
	a := newAgent(settings, log, systemClock(settings.Slot.Duration), openHost(pager, log), recorder)
	defer a.host.close()
	a.host.ignore(settings.Ignore, log)
	latency := api.NewWakeLatency()
	manager, err := a.newManager(pager, latency)
	if err != nil {
		return err
	}
	if manager.Containerd != nil {
		defer manager.Containerd.Close()
	}
	a.fleet = managerFleet{manager}
	web, err := listen(settings.Listen, log)
	if err != nil {
		return err
	}
	if err := a.gossip.start(settings.Gossip, recorder.records(gossipSpace)); err != nil {
		return err
	}
	a.background.Go(func() { a.gossip.run(ctx) })

	// Stopped functions are started while the history loads.
	managed := make(chan error, 1)
	go func() { managed <- manager.Run(ctx) }()
	a.begin()
	// A command would not find its function yet, and peers would hear that it is gone.
	manager.AwaitFirstLook(ctx)
	defer serve(control, api.Control(a))()
	page := "off"
	if web != nil {
		defer serve(web, api.Watch(a, latency))()
		page = pageAddress(web.Addr())
	}
	log.Info("running", "version", Version(), "policy", settings.Policy, "slot", settings.Slot.Duration, "dry_run", settings.DryRun, "page", page)
	if !a.host.memory().HasSwap() {
		log.Warn(noSwapWarning)
	}
	a.background.Go(func() { a.reloadOn(ctx, reloads, source, &level) })
	a.background.Go(func() { tellSystemd(ctx, a.host.wakePathAlive) })
	shedStartUp()
	a.loop(ctx)

	err = <-managed
	a.background.Wait()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.savePartialSlot()
	if err == nil {
		log.Info("stopped; every function is running")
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

// lifecycleOptions returns the options that need no agent.
func lifecycleOptions(settings config.Config) (_ lifecycle.Options, err error) {
	var named *probes.Containerd
	if settings.Containerd != "" {
		named, err = probes.Connect(settings.Containerd)
	}
	return lifecycle.Options{
		Containerd: named, Select: settings.Select, Log: slog.Default(),
		StopTimeout: settings.StopTimeout.Duration, StartTimeout: settings.StartTimeout.Duration, WakeWithin: settings.WakeWithin.Duration,
	}, err
}

func (a *agent) newManager(pager *paging.Node, latency *api.WakeLatency) (*lifecycle.Manager, error) {
	options, err := lifecycleOptions(a.config)
	if err != nil {
		return nil, err
	}
	options.Probes, options.Paging, options.DryRun, options.Log = a.host.probes, pager, a.config.DryRun, a.log
	options.Quiet = min(max(a.clock.slotLength/4, 100*time.Millisecond), 5*time.Second)
	options.StopAfter = time.Duration(a.config.StopAfter) * a.clock.slotLength
	options.Called = func(function string) {
		a.gossip.announce(function)
		a.chains.called(function)
	}
	options.Woke = func(depth lifecycle.Depth, took time.Duration) { latency.Observe(string(depth), took) }
	return lifecycle.NewManager(options), nil
}

// listen returns no listener when HTTP is off, or when nobody asked for it and its port is taken.
func listen(address string, log *slog.Logger) (net.Listener, error) {
	if address == "" {
		return nil, nil
	}
	listener, err := net.Listen("tcp", address)
	if err != nil && address == config.Defaults().Listen {
		log.Warn("no metrics and no status page", "error", err)
		return nil, nil
	}
	return listener, err
}

// pageAddress is what to type into a browser on this node.
func pageAddress(address net.Addr) string {
	if tcp, ok := address.(*net.TCPAddr); ok && tcp.IP.IsUnspecified() {
		return fmt.Sprintf("http://localhost:%d/", tcp.Port)
	}
	return fmt.Sprintf("http://%s/", address)
}

func serve(listener net.Listener, handler http.Handler) (stop func()) {
	server := &http.Server{Handler: handler, ReadHeaderTimeout: 10 * time.Second, IdleTimeout: time.Minute, MaxHeaderBytes: 16 << 10}
	go func() { _ = server.Serve(listener) }()
	return func() { server.Close() }
}
