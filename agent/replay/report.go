package replay

import (
	"cmp"
	_ "embed"
	"fmt"
	"html/template"
	"io"
	"math"
	"slices"
	"sort"
	"strings"

	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/internal/words"
)

//go:embed report.html
var reportPage string

// The plot area of a chart, in the units of its SVG.
const plotWidth, plotHeight = 440, 280

// palette is Okabe and Ito's, which colour-blind readers can tell apart.
var palette = []string{"#0072b2", "#d55e00", "#555555", "#009e73", "#e69f00", "#56b4e9", "#cc79a7"}

type chart struct {
	Title, XLabel, YLabel string
	XTicks, YTicks        []mark
	Curves                []curve
}

// pen is how one policy is drawn.
type pen struct{ Name, Colour, Dashes string }

func penFor(policy string) pen {
	p := pen{policy, palette[max(slices.Index(catalog.Names(), policy), 0)%len(palette)], "none"}
	// Where each function is its own app, a solid line would hide hybrid-function's.
	if policy == "hybrid-app" {
		p.Dashes = "6 5"
	}
	return p
}

type curve struct {
	pen
	Line  string
	Marks []mark
}

// mark is a labelled place in a chart.
type mark struct {
	X, Y   float64
	Label  string
	Chosen bool
}

// writeReport writes one self-contained HTML page. It shows the outcome at the chosen settings,
// and the trade-off curves of a sweep over the same trace.
func writeReport(w io.Writer, verdict Verdict, notes []string, chosen, sweep *Outcome) error {
	page, err := template.New("report").Parse(reportPage)
	if err != nil {
		return err
	}
	var keys []pen
	for _, r := range chosen.Results {
		keys = append(keys, penFor(r.Policy))
	}
	return page.Execute(w, struct {
		Verdict                          Verdict
		Bars                             []bar
		Notes                            []string
		Summary, Legend                  string
		Keys                             []pen
		Charts                           []chart
		Found, Scores, Categories, Sweep grid
	}{
		verdict, verdict.bars(), notes,
		chosen.Trace.sentence(), legend, keys,
		[]chart{
			tradeOff("Cold starts against waste", "Cold starts", chosen, sweep, func(r Result) float64 { return float64(r.ColdStarts) }),
			tradeOff("Cold-start rate against waste", "Cold-start rate at P75", chosen, sweep, func(r Result) float64 { return r.CSRP75 }),
			distribution(chosen),
		},
		verdict.found(mostReported), chosen.scores(), chosen.categories(), sweep.scores(),
	})
}

// bar is a row of the verdict, with its memory as a percentage of the largest.
type bar struct {
	Name, Memory, Waits string
	Percent             int
}

func (v Verdict) bars() (bars []bar) {
	most := max(v.AlwaysOn.MemoryBytes, v.KeepAlive.MemoryBytes, v.Default.MemoryBytes, v.Best.MemoryBytes, 1)
	for _, c := range v.choices() {
		bars = append(bars, bar{c.Name, mebibytes(c.MemoryBytes), v.waits(c), int(math.Ceil(100 * c.MemoryBytes / most))})
	}
	return bars
}

type plane struct{ x, y axis }

func (p plane) at(x, y float64, label string) mark {
	tenth := func(v float64) float64 { return math.Round(10*v) / 10 }
	return mark{X: tenth(plotWidth * p.x.place(x)), Y: tenth(plotHeight * (1 - p.y.place(y))), Label: label}
}

func (p plane) chart(title, xLabel, yLabel string) chart {
	c := chart{Title: title, XLabel: xLabel + p.x.scale, YLabel: yLabel + p.y.scale}
	for _, v := range p.x.ticks {
		c.XTicks = append(c.XTicks, p.at(v, 0, short(v)))
	}
	for _, v := range p.y.ticks {
		c.YTicks = append(c.YTicks, p.at(0, v, short(v)))
	}
	return c
}

func short(v float64) string {
	suffix := 0
	for ; v >= 1000 && suffix < 4; suffix++ {
		v /= 1000
	}
	return fmt.Sprintf("%.4g", v) + []string{"", "k", "M", "G", "T"}[suffix]
}

func line(marks []mark) string {
	var points strings.Builder
	for _, m := range marks {
		fmt.Fprintf(&points, "%v,%v ", m.X, m.Y)
	}
	return points.String()
}

func tradeOff(title, yLabel string, chosen, sweep *Outcome, value func(Result) float64) chart {
	var xs, ys []float64
	for _, r := range slices.Concat(chosen.Results, sweep.Results) {
		xs, ys = append(xs, float64(r.WastedMemoryTime)), append(ys, value(r))
	}
	p := plane{axisFor(xs), axisFor(ys)}
	point := func(r Result) mark {
		return p.at(float64(r.WastedMemoryTime), value(r), fmt.Sprintf("%s: %s cold starts, P75 %s, waste %s",
			strings.TrimSpace(r.Policy+" "+r.Setting), words.Number(r.ColdStarts), rate(r.CSRP75), words.Number(r.WastedMemoryTime)))
	}
	c := p.chart(title, "Waste, in idle loaded slots", yLabel)
	for _, own := range chosen.Results {
		var marks []mark
		for _, r := range sweep.Results {
			if r.Policy == own.Policy {
				marks = append(marks, point(r))
			}
		}
		slices.SortStableFunc(marks, func(a, b mark) int { return int(10 * (a.X - b.X)) })
		ring := point(own)
		ring.Chosen = true
		c.Curves = append(c.Curves, curve{penFor(own.Policy), line(marks), append(marks, ring)})
	}
	return c
}

func distribution(chosen *Outcome) chart {
	most, leastShare := 0.0, 1.0
	for _, r := range chosen.Results {
		most, leastShare = max(most, quantile(r.rates, 1)), min(leastShare, r.NeverCold)
	}
	most = cmp.Or(most, 1)
	p := plane{linearAxis(0, most), linearAxis(leastShare, 1)}
	c := p.chart("Distribution of cold-start rates", "Cold-start rate", "Share of functions at or below")
	for _, r := range chosen.Results {
		steps, share := []mark{p.at(0, r.NeverCold, "")}, r.NeverCold
		for i := 0; i <= plotWidth && len(r.rates) > 0; i++ {
			x := most * (float64(i) / plotWidth)
			below := sort.Search(len(r.rates), func(j int) bool { return r.rates[j] > x })
			if next := float64(below) / float64(len(r.rates)); next != share || i == plotWidth {
				steps, share = append(steps, p.at(x, share, ""), p.at(x, next, "")), next
			}
		}
		c.Curves = append(c.Curves, curve{pen: penFor(r.Policy), Line: line(steps)})
	}
	return c
}
