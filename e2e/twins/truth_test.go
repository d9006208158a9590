//go:build twins

package twins

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// span is what the kernel's counts allow a figure to be.
type span struct{ least, most int64 }

// admits allows a tenth and 3 MiB, since the kernel batches its counts and the agent samples them.
func (s span) admits(what string, bytes int64) error {
	if bytes < s.least-s.least/10-3*mib || bytes > s.most+s.most/10+3*mib {
		return fmt.Errorf("%s is %v, and by the kernel from %v to %v", what, size(bytes), size(s.least), size(s.most))
	}
	return nil
}

func (w *world) fileBytes(f *rig.Function) int64 { return f.Counts().Cache + w.mappedFiles(f) }

func (w *world) explicitHugePages(f *rig.Function) int64 {
	return procSum(w.processes(f), "status", "HugetlbPages")
}

// truth bounds what it holds, and what it would hold with nothing paged out. They are spans because
// the kernel does not add up whose charge the mapped pages of files are.
func (p *pair) truth() (held, warm span) {
	f, helpers := p.managed, p.helpers(p.managed)
	counts := f.Counts()
	certain := f.Memory() + p.explicitHugePages(f) + procSum(helpers, "status", "RssAnon")
	held = span{certain, certain + p.mappedFiles(f)}
	// With another function on the node, the pages may be that one's charge.
	if len(p.pairs) == 1 {
		held.least += max(0, procSum(p.processes(f), "smaps_rollup", "Pss_File")-counts.MappedCache)
	}
	files := max(p.before.fileBytes, p.fileBytes(p.plain), p.fileBytes(f))
	return held, span{held.least + counts.Out, certain - counts.Cache + files + counts.Out + procSum(helpers, "status", "VmSwap")}
}

// isToldTruly holds status against the kernel. It allows the agent the time to take its next sample.
func (p *pair) isToldTruly(when string) {
	p.Helper()
	err := rig.Await(scaled(5*time.Second), func() error {
		status, err := p.agent.Function(p.managed.String())
		if err != nil {
			return err
		}
		held, warm := p.truth()
		return errors.Join(held.admits("memory_bytes", status.MemoryBytes), warm.admits("warm_memory_bytes", status.WarmMemoryBytes))
	})
	if err != nil {
		p.Errorf("WRONG: the status of %s %s: %v", p.managed.ID, when, err)
	}
}

// countsWrites holds the agent's count against the machine's, which stood at before when it started.
func (w *world) countsWrites(before int64) {
	w.Helper()
	settle()
	written := rig.SwapWritten() - before
	if rig.SwapInUse() == rig.Zram {
		// The budget spares a disk.
		written = 0
	}
	if err := (span{written, written}).admits("written_bytes", w.status().Swap.WrittenBytes); err != nil {
		w.Errorf("WRONG: %v", err)
	}
}

// says wants status and doctor to name the cause for which nothing is freed.
func (p *pair) says(cause string) {
	p.Helper()
	var status api.Status
	err := rig.Await(scaled(5*time.Second), func() (err error) {
		status, err = p.agent.Status(context.Background())
		if err == nil && !slices.ContainsFunc(status.Warnings, func(warning api.Warning) bool {
			return warning.Kind == api.WarnSwap && strings.Contains(warning.Message, cause)
		}) {
			err = fmt.Errorf("its warnings are %q", status.Warnings)
		}
		return err
	})
	if err != nil {
		p.Errorf("WRONG: status does not warn of %q: %v", cause, err)
	}
	// doctor's exit code is about the whole node.
	report, err := p.agent.Command("doctor")
	if !strings.Contains(report, cause) {
		p.Errorf("WRONG: doctor does not say %q (%v):\n%s", cause, err, report)
	}
}
