//go:build platforms

package platforms

import (
	"encoding/json"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"syscall"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// agentRunsAsAContainer ends the agent that ran so far, and starts the shipped Compose file.
func (w dockerWorld) agentRunsAsAContainer() {
	dir := w.TempDir()
	w.must(w.agent.Stop(syscall.SIGTERM))
	w.must(rig.Run("make", "-C", "../..", "image", "ARCHES="+runtime.GOARCH, "DIST="+dir))
	w.docker("load", "--input", filepath.Join(dir, "spes-image-"+runtime.GOARCH+".tar"))
	w.must(os.WriteFile(filepath.Join(dir, "config.toml"), []byte(eager), 0o600))
	w.must(os.WriteFile(filepath.Join(dir, "env"), []byte("SPES_CONFIG_DIRECTORY="+dir), 0o600))
	compose := func(args ...string) {
		w.text(w.Compose(append([]string{"--env-file", filepath.Join(dir, "env"), "--file", "../../deploy/compose.yaml"}, args...)...))
	}
	compose("up", "--detach")
	w.status = func() (status api.Status, err error) {
		answer, err := w.Command("exec", "spes", "spes", "status", "--json")
		if err != nil {
			return status, err
		}
		err = json.Unmarshal([]byte(answer), &status)
		return status, err
	}
	id, call := w.run("beside", "8080", "--publish", "8006:8080", "--user", "65534"), post("http://127.0.0.1:8006")
	w.shrinks(id)
	w.countsExactly(id, call)
	w.unmanaged("docker/spes")
	report, _ := w.Command("exec", "spes", "spes", "doctor")
	w.must(want(strings.Contains(report, "nothing on Docker") && !strings.Contains(report, "FAIL"), "doctor to pass it, and to miss only the gate", report))
	w.must(rig.Run("curl", "--silent", "--fail", "--noproxy", "*", "http://127.0.0.1:9737/healthz"))

	compose("up", "--detach", "--force-recreate")
	w.must(want(w.hibernated(id).Invocations == 2, "its history", w.hibernated(id)))
	compose("down")
	w.text(call())
}
