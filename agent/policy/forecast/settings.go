package forecast

import (
	"fmt"
	"time"
)

// Settings configures the policy.
type Settings struct {
	// Threshold is the chance of a call from which an ordinary function is loaded. Its inverse is
	// how many idle slots one cold start is worth: lower means fewer cold starts and more memory.
	Threshold float64 `toml:"threshold"`

	// HistorySlots is how many slots of history the policy may keep.
	HistorySlots int `toml:"-"`
	// Slot is the length of a slot.
	Slot time.Duration `toml:"-"`
}

// Defaults returns the settings for 14 days of one-minute slots.
func Defaults() Settings {
	return Settings{Threshold: 0.02, HistorySlots: 14 * 24 * 60, Slot: time.Minute}
}

// Validate reports the first bad setting, by its key.
func (s Settings) Validate() error {
	switch {
	case !(s.Threshold > 0 && s.Threshold < 1):
		return fmt.Errorf("threshold: %v is not above 0 and below 1", s.Threshold)
	case s.HistorySlots <= 0:
		return fmt.Errorf("history: %d slots is not positive", s.HistorySlots)
	case s.Slot <= 0:
		return fmt.Errorf("slot: %v is not positive", s.Slot)
	}
	return nil
}

// Thresholds returns thresholds along the trade-off, from little memory to much. They lie closest
// where a small node wastes about as much as a keep-alive does.
func Thresholds() []float64 {
	return []float64{
		0.5, 0.25, 0.17, 0.125, 0.1, 0.085, 0.072, 0.062, 0.053, 0.046, 0.04, 0.035, 0.03, 0.025, 0.02,
		0.015, 0.01, 0.007, 0.0045, 0.0035, 0.0025, 0.0012, 0.0003,
	}
}
