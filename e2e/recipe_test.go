package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

const recipePage = "../docs/platforms.md"

// recipeShell points the page's commands at the test's own containerd, cgroup and agent.
const recipeShell = `
sudo() { "$@"; }
spes() { "$SPES" "$@" --config "$SPES_CONFIG"; }
ctr() { if [ "$1" = run ]; then shift; command ctr run --cgroup "$CGROUP" "$@"; else command ctr "$@"; fi; }
`

func (w *world) paste(commands string) string {
	w.Helper()
	shell := exec.Command("sh", "-euc", recipeShell+commands)
	shell.Env = []string{
		"PATH=" + os.Getenv("PATH"), "CONTAINERD_ADDRESS=" + w.node.Socket, "CGROUP=/" + filepath.Base(rig.Dir()) + "/recipe",
		"SPES=" + rig.Binary(), "SPES_CONFIG=" + w.agent.ConfigFile,
	}
	output, err := shell.CombinedOutput()
	w.must(expect(err == nil, "these to work:\n"+commands, string(output)))
	return string(output)
}

func TestTheContainerdRecipeWorksAsTyped(t *testing.T) {
	w := start(t, byHand+`stop_timeout = "1s"`)
	page, err := os.ReadFile(recipePage)
	w.must(err)
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	w.must(expect(len(blocks) == 3, "blocks that set up, try and remove", len(blocks)))
	setUp, try, remove := blocks[0][1], blocks[1][1], blocks[2][1]
	hello := probes.Ref{Namespace: "default", ID: "hello"}

	w.paste(setUp)
	// A reader takes a moment between blocks.
	w.eventually(func() error {
		if _, err := w.agent.Function(hello.String()); err != nil {
			return err
		}
		listeners := w.paste("ss -N hello -Hltn")
		return expect(listeners != "", "a listener", listeners)
	})
	w.contains(w.paste("ip -n hello link show lo"), "LOOPBACK,UP")
	first, err := w.node.Client.Inspect(t.Context(), hello)
	w.must(err)

	output := w.paste(try)
	w.must(expect(strings.Count(output, "Hello from a container") == 2, "two answers", output))
	second, err := w.node.Client.Inspect(t.Context(), hello)
	w.must(err)
	w.must(expect(second.PID != 0 && second.PID != first.PID, "a new task", second.PID))

	w.paste(remove)
	left := w.paste("ctr container list --quiet; ip netns list")
	w.must(expect(!strings.Contains(left, "hello"), "nothing left", left))
}
