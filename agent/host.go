package agent

import (
	"log/slog"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/probes"
)

// host is what the agent asks of the machine, apart from its containers.
type host struct {
	memory func() paging.NodeMemory
	paging func() paging.NodeReport
	// setRoom bounds what is read back, and moved has a value after any paging.
	setRoom func(bytes int64)
	moved   <-chan struct{}
	// probes is nil, and probesErr says why, where eBPF cannot load.
	probes    *probes.Probes
	probesErr error
}

func openHost(pager *paging.Node, log *slog.Logger) host {
	h := host{memory: pager.Memory, paging: pager.Report, setRoom: pager.SetRoom, moved: pager.Moved}
	if _, h.probesErr = cgroup.UnifiedRoot(); h.probesErr == nil {
		h.probes, h.probesErr = probes.Load()
	}
	if h.probesErr != nil {
		log.Warn("eBPF cannot load, so the agent learns from task starts alone and evicts nothing", "error", h.probesErr)
	} else if err := h.probes.FaultError(); err != nil {
		log.Warn("page faults go unseen, so a caller who waits for many gets help later", "error", err)
	}
	return h
}

func (h host) close() {
	if h.probes != nil {
		h.probes.Close()
	}
}

func (h host) ignore(traffic config.Ignore, log *slog.Logger) {
	if h.probes == nil {
		return
	}
	if err := h.probes.SetIgnore(traffic.Rules()); err != nil {
		log.Error("some ignored traffic will count as calls", "error", err)
	}
}

// wakePathAlive is true without probes, since then nothing is put to sleep.
func (h host) wakePathAlive() bool { return h.probes == nil || h.probes.Alive() }

func (h host) lostEvents() uint64 {
	if h.probes == nil {
		return 0
	}
	return h.probes.LostEvents()
}
