package main

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/internal/rig"
)

type measurements struct {
	functions []function
	// alwaysOn and swapBefore are taken before the agent starts.
	alwaysOn, swapBefore int64
	held, inSwap         []int64

	mu        sync.Mutex // guards the rest
	latencies map[string][]time.Duration
	failures  []error
}

func newMeasurements(functions []function) *measurements {
	m := &measurements{functions: functions, swapBefore: lifecycle.ReadNodeMemory().SwapRAM, latencies: map[string][]time.Duration{}}
	m.alwaysOn = m.resident()
	return m
}

func (m *measurements) resident() (bytes int64) {
	for _, f := range m.functions {
		bytes += f.Memory()
	}
	return bytes
}

func (m *measurements) sampleMemory() {
	inSwap := max(0, lifecycle.ReadNodeMemory().SwapRAM-m.swapBefore)
	m.held, m.inSwap = append(m.held, m.resident()+inSwap), append(m.inSwap, inSwap)
}

func (m *measurements) addRequest(state string, took time.Duration, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.latencies[state] = append(m.latencies[state], took)
	if err != nil {
		m.failures = append(m.failures, err)
	}
}

func meanMiB(samples []int64) (mean float64) {
	for _, sample := range samples {
		mean += float64(sample) / float64(len(samples)) / (1 << 20)
	}
	return mean
}

// report prints the figures, and returns the failed requests.
func (m *measurements) report(agent *rig.Agent) error {
	status, err := agent.Status(context.Background())
	if err != nil {
		return err
	}
	var sent int
	var calls, cold uint64
	for _, latencies := range m.latencies {
		sent += len(latencies)
	}
	for _, f := range status.Functions {
		calls, cold = calls+f.Invocations, cold+f.ColdStarts
	}
	fmt.Printf("\nMeasured over the whole run, learning included:\n")
	fmt.Printf("  Requests     %d sent, %d failed\n", sent, len(m.failures))
	fmt.Printf("  Cold starts  %d in %d calls, the chain's own calls included\n", cold, calls)
	for _, state := range []string{"warm", "hibernated", "stopped"} {
		if latencies := slices.Sorted(slices.Values(m.latencies[state])); len(latencies) > 0 {
			fmt.Printf("  Latency      %-10s median %7.1f ms, worst %7.1f ms (%d requests)\n", state,
				latencies[len(latencies)/2].Seconds()*1000, latencies[len(latencies)-1].Seconds()*1000, len(latencies))
		}
	}
	held, alwaysOn := meanMiB(m.held), meanMiB([]int64{m.alwaysOn})
	fmt.Printf("  Memory       %.0f MiB on average, %.0f MiB of it swap held in RAM, against %.0f MiB always on: %.0f%% less\n",
		held, meanMiB(m.inSwap), alwaysOn, 100*(1-held/alwaysOn))
	fmt.Printf("  The agent    %.0f MiB\n", meanMiB([]int64{agent.Resident()}))
	return errors.Join(m.failures...)
}
