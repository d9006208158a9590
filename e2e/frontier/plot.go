package main

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/spes/spes/internal/rig"
)

// curves are the contenders that are drawn, by the start of their names.
var curves = []struct{ who, label, colour string }{
	{"plain-swap", "Plain swap", "#d55e00"},
	{"idle-", "Reclaim when idle", "#e69f00"},
	{"senpai", "Senpai", "#cc79a7"},
	{"keep-warm", "SPES, keep_warm", "#0072b2"},
	{"spes", "SPES, defaults", "#009e73"},
	{"always-on", "Always on", "#555555"},
}

// plot draws the mean wait against the node's memory, for each kind of swap.
func (b *book) plot() string {
	const left, top, width, height, gap = 56, 40, 320, 240, 44
	medians, least, most := b.medians(), math.Inf(1), 0.0
	for _, p := range medians {
		least, most = min(least, p.figures[meanMS]), max(most, p.figures[meanMS])
	}
	lowest, highest := math.Floor(math.Log2(least)), math.Floor(math.Log2(most))+1
	y := func(wait float64) float64 { return top + height*(highest-math.Log2(wait))/(highest-lowest) }
	var svg strings.Builder
	fmt.Fprint(&svg, `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 760 356" font-family="sans-serif" font-size="12">`+"\n"+
		`<rect width="760" height="356" fill="white"/><text transform="translate(16 160) rotate(-90)" text-anchor="middle">Callers' mean wait, ms</text>`+"\n")
	for panel, swap := range []rig.Swap{rig.Disk, rig.Zram} {
		x := func(share float64) float64 { return float64(left+panel*(width+gap)) + width*(share-0.2)/0.85 }
		fmt.Fprintf(&svg, `<text x="%.0f" y="24" font-weight="bold">Swap on %s</text>`+"\n", x(0.2), swap)
		for level := lowest; level <= highest; level++ {
			fmt.Fprintf(&svg, `<path d="M%.0f %.0fh%d" stroke="#ddd"/><text x="%.0f" y="%.0f" text-anchor="end">%g</text>`+"\n",
				x(0.2), y(math.Exp2(level)), width, x(0.2)-6, y(math.Exp2(level))+4, math.Exp2(level))
		}
		for percent := 20; percent <= 100; percent += 20 {
			fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="middle">%d%%</text>`+"\n", x(float64(percent)/100), top+height+16, percent)
		}
		fmt.Fprintf(&svg, `<text x="%.0f" y="%d" text-anchor="middle">The node's memory, of always-on</text>`+"\n", x(0.625), top+height+34)
		for _, curve := range curves {
			var spots [][2]float64
			for _, p := range medians {
				if who, used, _ := p.parts(); strings.HasPrefix(who, curve.who) && (used == string(swap) || p.run == alwaysOnRun) {
					share, _ := b.ratio(p.run, alwaysOnRun, memoryMiB)
					spots = append(spots, [2]float64{x(share), y(p.figures[meanMS])})
				}
			}
			slices.SortFunc(spots, func(a, b [2]float64) int { return cmp.Compare(a[0], b[0]) })
			var line, dots string
			for _, spot := range spots {
				line += fmt.Sprintf("%.0f,%.0f ", spot[0], spot[1])
				dots += fmt.Sprintf(`<circle cx="%.0f" cy="%.0f" r="4"/>`, spot[0], spot[1])
			}
			fmt.Fprintf(&svg, `<g fill="%s"><polyline fill="none" stroke="%[1]s" stroke-width="1.5" points="%s"/>%s</g>`+"\n", curve.colour, line, dots)
		}
	}
	across := left / 2
	for _, curve := range curves {
		fmt.Fprintf(&svg, `<circle cx="%d" cy="338" r="4" fill="%s"/><text x="%d" y="342">%s</text>`+"\n", across, curve.colour, across+9, curve.label)
		across += 26 + 7*len(curve.label)
	}
	return svg.String() + "</svg>\n"
}
