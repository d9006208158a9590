package probes

import (
	"encoding/binary"
	"net/netip"
	"regexp"
	"slices"
	"sync/atomic"
	"time"
)

const samplesKept = 8

// Sample describes one call.
type Sample struct {
	At   time.Time
	Peer netip.Addr
	// Port is the function's, or for a Job its server's.
	Port uint16
	Job  bool
	// Method, Path and UserAgent are those of a clear-text HTTP/1 request, in printable ASCII. The path has no query.
	Method, Path, UserAgent string
}

var (
	requestLine = regexp.MustCompile(`^([A-Z]{3,7}) (/[!->@-~]*)[ ?]`)
	agentField  = regexp.MustCompile(`\r\n(?:(?i:user-agent):[ \t]*([ -~]*))?\r\n`)
)

// parseSample reads struct sample. It keeps nothing else of a request, which may hold secrets.
func parseSample(event []byte) Sample {
	sample := Sample{
		At: time.Now(), Peer: netip.AddrFrom16([16]byte(event)).Unmap(),
		Port: binary.NativeEndian.Uint16(event[16:]), Job: binary.NativeEndian.Uint16(event[18:]) != 0,
	}
	start := event[24:][:binary.NativeEndian.Uint32(event[20:])]
	if line := requestLine.FindSubmatch(start); line != nil && !sample.Job {
		sample.Method, sample.Path = string(line[1]), string(line[2])
		if field := agentField.FindSubmatch(start); field != nil {
			sample.UserAgent = string(field[1])
		}
	}
	return sample
}

// SampleNext adds the next call to Samples.
func (w *Watch) SampleNext() { atomic.StoreUint32(&w.shared.Sampling, 1) }

// Samples returns the last few, the oldest first.
func (w *Watch) Samples() []Sample {
	w.mu.Lock()
	defer w.mu.Unlock()
	return slices.Clone(w.samples)
}

func (w *Watch) keep(sample Sample) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.samples = append(w.samples[max(0, len(w.samples)+1-samplesKept):], sample)
}
