package main

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/spes/spes/internal/live"
	"github.com/spes/spes/internal/rig"
)

var alwaysOnRun = nameOf(live.AlwaysOn, rig.NoSwap, unlimited)

func (p point) parts() (who, swap, limit string) {
	who, rest, _ := strings.Cut(p.run, "/")
	swap, limit, _ = strings.Cut(rest, "/")
	return who, swap, limit
}

// ratio is the median of a figure's ratios, each within one round.
func (b *book) ratio(run, against string, of figure) (float64, int) {
	return b.median(run, func(p point) (float64, bool) {
		other, ran := b.find(p.round, against)
		return p.figures[of] / other.figures[of], ran && other.figures[of] > 0
	})
}

// toBestRival compares the mean wait with the least of any rival that kept within the same limit, on the same swap.
func (b *book) toBestRival(p point) (ratio float64, found bool) {
	_, swap, _ := p.parts()
	for _, other := range b.points {
		who, otherSwap, _ := other.parts()
		isRival := slices.ContainsFunc(rivals, func(rival live.Contender) bool { return rival.Name == who })
		if isRival && other.round == p.round && otherSwap == swap && other.figures[peakMiB] <= p.figures[limitMiB] {
			ratio, found = max(ratio, p.figures[meanMS]/other.figures[meanMS]), true
		}
	}
	return ratio, found
}

func (b *book) report(out io.Writer) {
	fmt.Fprintln(out, "\nMedians:")
	medians := b.medians()
	for _, p := range medians {
		fmt.Fprintln(out, p)
	}
	fmt.Fprintln(out, "\nMedians of the ratios within a round:")
	compare := func(run, against string) {
		mean, rounds := b.ratio(run, against, meanMS)
		p99, _ := b.ratio(run, against, p99MS)
		written, _ := b.ratio(run, against, writtenMiB)
		if memory, _ := b.ratio(run, against, memoryMiB); rounds > 0 {
			fmt.Fprintf(out, "%-26s to %-26s memory %.2f, mean %.2f, P99 %.2f, written %.2f (%d rounds)\n", run, against, memory, mean, p99, written, rounds)
		}
	}
	for _, p := range medians {
		switch who, swap, limit := p.parts(); who {
		case live.KeepWarm.Name:
			compare(p.run, nameOf(live.PlainSwap, rig.Swap(swap), limit))
			if best, rounds := b.median(p.run, b.toBestRival); rounds > 0 {
				fmt.Fprintf(out, "%-26s to %-26s mean %.2f\n", p.run, "the best rival", best)
			}
		case live.Default.Name:
			if limit == unlimited {
				limit = same
			}
			compare(p.run, nameOf(live.PlainSwap, rig.Swap(swap), limit))
			compare(p.run, nameOf(live.KeepWarm, rig.Swap(swap), limit))
			compare(p.run, alwaysOnRun)
		case noPrediction.Name, noBulkReads.Name:
			compare(p.run, nameOf(live.KeepWarm, rig.Swap(swap), limit))
		case noGossip.Name:
			compare(p.run, nameOf(gossip, rig.Swap(swap), limit))
		}
	}
}
