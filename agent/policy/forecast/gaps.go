package forecast

import "math/bits"

const (
	// gapCount is how many of a function's latest gaps are kept exactly.
	gapCount = 32
	// Idle ages are tallied one by one up to exactAges, and all of them in bands of half an octave.
	exactAges = 64
	ageBands  = 32
	maxAge    = 1<<16 - 1
)

// band returns the half octave of an age from 1 to maxAge.
func band(age int) int {
	octave := bits.Len(uint(age)) - 1
	return 2*octave + (age<<1>>octave)&1
}

// gaps holds the distances between a function's latest active slots, newest first.
type gaps struct {
	lengths [gapCount]uint16
	count   int
}

func (g *gaps) add(length int) {
	copy(g.lengths[1:], g.lengths[:])
	g.lengths[0] = uint16(length)
	g.count = min(g.count+1, gapCount)
}

// gapEvidence is what the latest gaps say about a call at one idle age. Of the gaps that lasted so
// long, each tally counts those that ended.
type gapEvidence struct {
	exact tally // at this very age
	near  tally // about now, with each gap spread over the ages around it
	alike tally // at this very age, favouring gaps that followed the same gaps as the present one
}

func (g *gaps) at(age int) (e gapEvidence) {
	reach := 1 + age/24
	recency := float32(1)
	for i, length := range g.lengths[:g.count] {
		recency *= 0.95
		beyond := int(length) - age
		if beyond < -reach {
			continue
		}
		e.near.seen += recency
		if beyond <= reach {
			e.near.hits += recency / float32(2*reach+1)
		}
		if beyond < 0 {
			continue
		}
		likeness := recency / 16
		for back := 0; back < 3 && i+1+back < g.count && g.lengths[i+1+back] == g.lengths[back]; back++ {
			likeness *= 4
		}
		e.exact.seen += recency
		e.alike.seen += likeness
		if beyond == 0 {
			e.exact.hits += recency
			e.alike.hits += likeness
		}
	}
	return e
}

// period returns the length that most of the latest gaps share, or zero.
func (g *gaps) period() int {
	latest := g.lengths[:min(g.count, 5)]
	for _, candidate := range latest {
		votes := 0
		for _, length := range latest {
			if length == candidate {
				votes++
			}
		}
		if votes >= 3 {
			return int(candidate)
		}
	}
	return 0
}
