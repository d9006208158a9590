package e2e

import (
	"fmt"
	"math"
	"strings"

	"github.com/spes/spes/internal/rig"
)

// plot draws each run's memory over time, with its mean as a share of the first run's.
func plot(results []*liveResult) string {
	const left, top, width, height, step = 60, 36, 520, 254, 500
	var most float64
	for _, result := range results {
		for _, slot := range result.usage {
			most = max(most, step*math.Ceil(meanMiB(rig.Usage.Total, slot)/step))
		}
	}
	x := func(slot int) float64 { return left + width*float64(slot)/float64(*liveScored) }
	y := func(held float64) float64 { return top + height*(1-held/most) }
	var svg strings.Builder
	fmt.Fprintf(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 335" font-family="sans-serif" font-size="12">`+"\n"+
		`<rect width="760" height="335" fill="white"/><text x="%d" y="20">Memory of a node with %d Node.js, Python, Java and Go functions, MiB</text>`+"\n", left, *liveFunctions)
	for level := 0.0; level <= most; level += step {
		fmt.Fprintf(&svg, `<path d="M%d %.0fh%d" stroke="#ddd"/><text x="%d" y="%.0f" text-anchor="end">%.0f</text>`+"\n", left, y(level), width, left-6, y(level)+4, level)
	}
	for slot := 0; slot <= *liveScored; slot += 30 {
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="middle">%d</text>`+"\n", x(slot), top+height+16, slot)
	}
	fmt.Fprintf(&svg, `<text x="%d" y="%d" text-anchor="middle">minute of the trace's day 11</text>`+"\n", left+width/2, top+height+34)
	for at, result := range results {
		colour := []string{"#555555", "#0072b2", "#009e73", "#d55e00", "#e69f00", "#cc79a7"}[at]
		fmt.Fprintf(&svg, `<polyline fill="none" stroke="%s" stroke-width="1.5" points="`, colour)
		for slot, samples := range result.usage {
			fmt.Fprintf(&svg, "%.0f,%.0f ", x(slot), y(meanMiB(rig.Usage.Total, samples)))
		}
		row := top + 10 + 20*at
		fmt.Fprintf(&svg, `"/><path d="M%d %dh16" stroke="%s" stroke-width="3"/><text x="%d" y="%d">%s</text><text x="750" y="%[5]d" text-anchor="end">%.0[7]f%%</text>`+"\n",
			left+width+12, row-4, colour, left+width+34, row, result.name, 100*result.heldMiB()/results[0].heldMiB())
	}
	return svg.String() + "</svg>\n"
}
