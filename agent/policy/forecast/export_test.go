package forecast

import "github.com/spes/spes/state/history"

// Score is what Decide compares with the threshold, so that one pass can score every threshold.
func (p *Policy) Score(id history.ID) float64 { return p.functions[id].score }
