package catalog

import "fmt"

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
