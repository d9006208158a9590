package e2e

import (
	"io/fs"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
)

// quantile sorts its samples.
func quantile(samples []time.Duration, q float64) time.Duration {
	slices.Sort(samples)
	return samples[int(q*float64(len(samples)-1)+0.5)]
}

func milliseconds(d time.Duration) float64 { return d.Seconds() * 1000 }

func (w *world) timed(f *rig.Function) time.Duration {
	w.Helper()
	began := time.Now()
	w.get(f, "/")
	return time.Since(began)
}

// nodeImage is this machine's Node.js with its libraries.
func (w *world) nodeImage() rig.Image {
	node, err := exec.LookPath("node")
	w.must(err)
	libraries, err := exec.Command("ldd", node).Output()
	w.must(err)
	image := rig.Image{Name: "node", Files: map[string]string{"node": node, "function.js": "testdata/function.js"}, Entrypoint: []string{"/node", "/function.js"}}
	for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
		image.Files[strings.TrimPrefix(library, "/")] = library
	}
	// Debian's build loads parts of itself from here.
	_ = filepath.WalkDir("/usr/share/nodejs", func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type().IsRegular() && regexp.MustCompile(`/(cjs-module-lexer|undici|acorn|acorn-walk|minimatch)/`).MatchString(path) {
			image.Files[path[1:]] = path
		}
		return nil
	})
	return image
}

// BenchmarkTargetFirstRequest measures a Node.js function's first request in each state, in turns.
func BenchmarkTargetFirstRequest(b *testing.B) {
	w := newWorld(b, byHand)
	w.must(w.agent.Start())
	// The sleeper keeps one process throughout. In its own namespace it has its own copy of the
	// image, and is started as after a boot, so that its code is charged to it and evicted too.
	image := w.nodeImage()
	sleeper := w.deploy(rig.Spec{Name: "sleeper", Namespace: "alone", Image: image})
	w.must(sleeper.Stop(syscall.SIGTERM))
	w.must(rig.Run("find", w.node.Dir, "-path", "*/snapshots/*", "-type", "f", "-exec", "sh", "-c",
		`sync "$0" && dd if="$0" iflag=nocache count=0`, "{}", ";"))
	w.must(sleeper.Start())
	restarted := w.deploy(rig.Spec{Name: "restarted", Image: image})
	w.requests(w.node.HTTP(false), sleeper.URL("/"), 50)
	b.ReportMetric(float64(sleeper.Memory())/1e6, "warm-MB")
	evict := func(f *rig.Function, stop bool) {
		w.eventually(func() error { _, err := w.agent.Evict(b.Context(), f.ID, stop); return err })
		time.Sleep(300 * time.Millisecond)
	}
	var warm, hibernated, preloaded, stopped, bare []time.Duration
	for range 15 {
		evict(sleeper, false)
		b.ReportMetric(float64(sleeper.Memory())/1e6, "hibernated-MB")
		hibernated = append(hibernated, w.timed(sleeper))

		evict(sleeper, false)
		_, err := w.agent.Preload(b.Context(), sleeper.ID)
		w.must(err)
		time.Sleep(300 * time.Millisecond)
		preloaded = append(preloaded, w.timed(sleeper))
		time.Sleep(300 * time.Millisecond)
		warm = append(warm, w.timed(sleeper))

		evict(restarted, true)
		stopped = append(stopped, w.timed(restarted))

		time.Sleep(300 * time.Millisecond)
		w.must(restarted.Stop(syscall.SIGTERM))
		time.Sleep(300 * time.Millisecond)
		began := time.Now()
		w.must(restarted.Start())
		w.get(restarted, "/")
		bare = append(bare, time.Since(began))
	}
	b.Log("hibernated, in order:", hibernated)
	median := map[string]float64{}
	for name, samples := range map[string][]time.Duration{"warm": warm, "hibernated": hibernated, "preloaded": preloaded, "stopped": stopped, "bare-start": bare} {
		median[name] = milliseconds(quantile(samples, 0.5))
		b.ReportMetric(median[name], name+"-ms")
	}
	b.ReportMetric(median["stopped"]/median["hibernated"], "stopped/hibernated")
	b.ReportMetric(median["stopped"]/median["preloaded"], "stopped/preloaded")
	b.ReportMetric(median["preloaded"]/median["warm"], "preloaded/warm")
	b.ReportMetric(median["stopped"]/median["bare-start"], "stopped/bare-start")
}
