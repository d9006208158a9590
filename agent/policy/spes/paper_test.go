package spes

import (
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spes/spes/agent/policy/internal/slots"
	"github.com/spes/spes/state/history"
)

func TestCategories(t *testing.T) {
	for name, c := range map[string]struct {
		calls  caller
		want   category
		values []int
	}{
		"every slot":               {every(1), alwaysWarm, nil},
		"idle in a thousandth":     {when(func(at int) bool { return at%1001 != 500 }), alwaysWarm, nil},
		"idle in more":             {when(func(at int) bool { return at%500 != 250 }), regular, []int{1}},
		"timer":                    {every(60), regular, []int{59}},
		"spread of one":            {waiting(9, 9, 10), regular, []int{9}},
		"low variation":            {waiting(715, 719, 723), regular, []int{719}},
		"daily with a stray call":  {waiting(1439, 1439, 1437, 1, 1439), regular, []int{1439}},
		"every three to five":      {waiting(2, 3, 4, 3, 2, 4), approRegular, []int{2, 3, 4}},
		"a rare mode":              {waiting(append(slices.Repeat([]int{20, 30}, 8), 50)...), approRegular, []int{20, 30}},
		"frequent":                 {waiting(1, 2, 3, 4, 5), dense, []int{1, 5}},
		"long bursts":              {bursts(random(1, 300), 10, 1), successive, nil},
		"large bursts":             {bursts(random(1, 300), 1, 11), successive, nil},
		"weak locality":            {waiting(100, 1, 210, 2, 320, 3, 2400, 4, 1500, 5, 2600, 6, 1700, 7, 1800, 8, 1900, 9, 2000), pulsed, nil},
		"a repeated wait":          {waiting(39, 1100, 39, 2200, 39, 3300, 39, 2400, 39, 2500, 39, 1600, 39, 2700), possible, []int{39}},
		"not called in validation": {changing(random(4, 300), 7*day, silent), unknown, nil},
		"never called":             {silent, unknown, nil},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, Defaults(), c.calls).catchUp(10 * day)
			r.decide()
			r.wantCategory(0, c.want)
			if got := r.Profile(0).Waits; !slices.Equal(got, c.values) {
				t.Errorf("predicts %v, want %v", got, c.values)
			}
			if text := strings.Join(r.Explain(0), " "); strings.HasPrefix(text, "No pattern") != (c.want == unknown) ||
				!strings.Contains(text, slots.Length(0).Intervals(c.values)) && c.want != dense || strings.Contains(text, "%!") {
				t.Errorf("explained as %q", text)
			}
		})
	}
}

func waitsOf(slots ...int) (waits []history.Wait) {
	for _, n := range slots {
		waits = append(waits, history.Wait{Slots: n})
	}
	return waits
}

func TestMergingExample(t *testing.T) {
	example := []int{1439, 1438, 1, 1439, 1438, 1}
	if got, want := mergeSmall(waitsOf(example...), 1439, 359), waitsOf(1439, 1439, 1439, 1439); !slices.Equal(got, want) {
		t.Errorf("merged to %v, want %v", got, want)
	}
	r := newRig(t, Defaults(), waiting(example...)).catchUp(sum(example) + len(example) + 1)
	r.decide()
	r.wantCategory(0, regular)
}

func TestAlgorithmOne(t *testing.T) {
	for _, c := range []struct {
		prewarm, scale int
		want           []int
	}{
		{2, 1, []int{1, 59, 60, 61, 62, 63, 119}},
		{0, 1, []int{1, 60, 61}},
		{3, 2, []int{1, 2, 58, 59, 60, 61, 62, 63, 64, 118, 119}},
	} {
		s := with(func(s *Settings) { s.Prewarm, s.GiveUpScale = c.prewarm, c.scale })
		r := newRig(t, s, changing(every(60), 2*day+1, silent)).catchUp(2*day + 1)
		var got []int
		for distance := 1; distance < 120; distance++ {
			if r.run(r.at + 1); r.loaded[0] {
				got = append(got, distance)
			}
			if next, want := r.Describe(0).NextCall-epoch-2*day, (distance/60+1)*60; int(next) != want {
				t.Fatalf("after slot %d the next call is predicted in %d, want %d", distance, next, want)
			}
		}
		if !slices.Equal(got, c.want) {
			t.Errorf("prewarm %d, scale %d: loaded %v slots after the call, want %v", c.prewarm, c.scale, got, c.want)
		}
	}
}

func TestRiseRateRule(t *testing.T) {
	s := Defaults()
	for name, c := range map[string]struct {
		a, b score
		want category
	}{
		"best at both":          {score{pulsed, 50, 90}, score{possible, 40, 80}, possible},
		"waste rises faster":    {score{pulsed, 20, 300}, score{possible, 40, 100}, pulsed},
		"cold rises faster":     {score{pulsed, 20, 110}, score{possible, 80, 100}, possible},
		"few cold starts":       {score{pulsed, 10, 110}, score{possible, 80, 100}, pulsed},
		"nothing to divide by":  {score{pulsed, 0, 5}, score{possible, 9, 0}, pulsed},
		"no waste to divide by": {score{pulsed, 20, 5}, score{possible, 30, 0}, pulsed},
	} {
		if got := s.choose([]score{c.a, c.b}, 100); got != c.want {
			t.Errorf("%s: chose %s, want %s", name, got, c.want)
		}
	}
}

func TestAdjustingTakesTheMean(t *testing.T) {
	trained := pattern{Category: regular, Values: []int{100}, Deviation: 4}
	if values, moved := adjust(trained, []int{104}); moved {
		t.Errorf("a change within the deviation moved the value to %v", values)
	}
	if values, _ := adjust(trained, []int{110}); !slices.Equal(values, []int{105}) {
		t.Errorf("moved to %v, want 105", values)
	}
	// These waits fit no definition, so only S2 can follow them.
	r := newRig(t, Defaults(), changing(every(21), 2*day, waiting(28, 30, 32, 29, 31))).catchUp(2 * day).run(2*day + 200)
	if got := r.Profile(0).Waits; len(got) != 1 || got[0] < 24 || got[0] > 26 {
		t.Errorf("predicts %v, want about 25", got)
	}
}

func TestUnknownBecomesNewlyPossible(t *testing.T) {
	late := func(at int) uint32 { return waiting(40, 7, 40, 90, 40, 23, 61)(at - 4*day) }
	r := newRig(t, Defaults(), changing(silent, 4*day, late)).catchUp(4 * day).run(4*day + 200)
	r.wantCategory(0, unknown)
	r.run(4*day+230).wantCategory(0, newlyPossible)
}

func TestEverySettingIsValidated(t *testing.T) {
	if err := Defaults().Validate(); err != nil {
		t.Fatal(err)
	}
	for i, field := range reflect.VisibleFields(reflect.TypeFor[Settings]()) {
		s, key := Defaults(), strings.Replace(field.Tag.Get("toml"), "-", "history_slots", 1)
		switch value := reflect.ValueOf(&s).Elem().Field(i); value.Kind() {
		case reflect.Int:
			value.SetInt(-1)
		case reflect.Float64:
			value.SetFloat(math.NaN())
		default:
			continue
		}
		if err := s.Validate(); err == nil || !strings.HasPrefix(err.Error(), key+":") {
			t.Errorf("%s: got %v", key, err)
		}
	}
}
