package catalog

import (
	"fmt"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/forecast"
)

// vary returns a point for each value of one setting.
func vary[T int | float64](base Settings, key string, field func(*Settings) *T, values ...T) []Point {
	points := make([]Point, len(values))
	for i, value := range values {
		points[i] = Point{Label: fmt.Sprintf("%s=%v", key, value), Settings: base}
		*field(&points[i].Settings) = value
	}
	return points
}

func sweepFixed(base Settings) []Point {
	return vary(base, "keep_alive", func(s *Settings) *int { return &s.Fixed.KeepAlive }, 1, 2, 5, 10, 20, 30, 60, 120)
}

// sweepSPES raises the paper's two trade-off settings together, so that they make one curve.
func sweepSPES(base Settings) []Point {
	var points []Point
	for _, step := range [][2]int{{0, 1}, {1, 1}, {2, 1}, {2, 2}, {3, 3}, {5, 5}, {10, 10}, {10, 30}} {
		base.SPES.Prewarm, base.SPES.GiveUpScale = step[0], step[1]
		points = append(points, Point{Label: fmt.Sprintf("prewarm=%d give_up_scale=%d", step[0], step[1]), Settings: base})
	}
	return points
}

func sweepForecast(base Settings) []Point {
	points := vary(base, "threshold", func(s *Settings) *float64 { return &s.Forecast.Threshold }, forecast.Thresholds()...)
	for i, point := range points[1:] {
		points[i+1].Beside = func(first policy.Policy) policy.Policy {
			return first.(*forecast.Policy).Beside(point.Settings.Forecast.Threshold)
		}
	}
	return points
}

func sweepHybrid(base Settings) []Point {
	return vary(base, "range", func(s *Settings) *int { return &s.Hybrid.Range }, 15, 30, 60, 120, 240, 480)
}

func sweepDefuse(base Settings) []Point {
	return vary(base, "scale", func(s *Settings) *float64 { return &s.Defuse.Scale }, 0.25, 0.5, 1, 2, 3, 5, 10)
}

func sweepFaasCache(base Settings) []Point {
	return vary(base, "scale", func(s *Settings) *float64 { return &s.FaasCache.Scale }, 0.4, 0.55, 0.7, 0.85, 1, 1.1)
}
