package e2e

import (
	"encoding/json"
	"os/exec"
	"syscall"
	"testing"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

func TestAnOperatorsFirstCommands(t *testing.T) {
	w := start(t, byHand, "--listen", "127.0.0.1:0")
	f := w.deploy(rig.Spec{Name: "resize", Labels: labels("spes.pinned", "true")})
	w.contains(w.agent.Log(), "page=http://127.0.0.1:")
	w.contains(w.spes("doctor"), "1 selected: fn/resize", "did you mean spes.pin?", "is running, with 1 function\n")
	w.refused(`did you mean "resize"?`, "explain", "rezise")

	w.hibernate(f)
	w.get(f, "/")
	w.await(f, "a measured wake", func(s api.Function) bool { return s.WakeSeconds > 0 })
	var explanation api.Explanation
	w.must(json.Unmarshal([]byte(w.spes("explain", "resize", "--json")), &explanation))
	w.must(expect(explanation.Function.ColdStarts == 1 && explanation.Next != "", "the story as JSON", explanation))
	w.contains(w.spes("explain", "resize"), "and 1 cold start.", "A caller who finds it asleep waits")

	version, err := exec.Command(rig.Binary(), "--version").Output()
	w.must(err)
	w.contains(string(version), "spes ", "linux/")

	// Doctor fails where the agent does, and for the same reason.
	w.must(w.agent.Stop(syscall.SIGTERM))
	w.refused("another slot length", "agent", "--slot", "1s")
	report, err := w.agent.Command("doctor", "--slot", "1s")
	w.must(expect(err != nil, "doctor to fail", report))
	w.contains(report, "FAIL  history", "another slot length")
}

func TestDryRunNamesTheCallsThatWouldWait(t *testing.T) {
	w := start(t, eager, "--dry-run")
	f := w.deploy(rig.Spec{Name: "spared"})
	w.await(f, "a decision to evict", func(s api.Function) bool { return !s.Wanted })
	w.get(f, "/")
	w.await(f, "a call that would have waited", func(s api.Function) bool {
		return s.Estimate.ColdStarts == 1 && len(s.Estimate.LastWaits) == 1 && s.Estimate.FreedBytes > 0
	})
	status, err := w.agent.Status(w.Context())
	w.must(err)
	counted := status.Functions[0]
	w.must(expect(status.Memory.FreedBytes == 0 && counted.ColdStarts+counted.KeepAliveColdStarts == 0, "nothing counted as real", status))
	w.contains(status.Verdict, "Estimate: ", "1 of 1 call would wait")
}
