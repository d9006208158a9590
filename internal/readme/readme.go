// Package readme gives tests the README's commands, so that those are run as typed.
package readme

import (
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Command returns the one command that begins with start, ready to run in the repository's root.
func Command(t testing.TB, start string) *exec.Cmd {
	t.Helper()
	module, err := exec.Command("go", "env", "GOMOD").Output()
	if err != nil {
		t.Fatal(err)
	}
	root := filepath.Dir(strings.TrimSpace(string(module)))
	text, err := os.ReadFile(filepath.Join(root, "README.md"))
	parts := strings.Split(string(text), "\n    "+start)
	if err != nil || len(parts) != 2 {
		t.Fatalf("the README has %d commands that begin with %q: %v", len(parts)-1, start, err)
	}
	rest, _, _ := strings.Cut(parts[1], "\n")
	// The tests are root already.
	command := exec.Command("bash", "-e", "-o", "pipefail", "-c", `sudo() { "$@"; }; `+start+rest)
	command.Dir = root
	return command
}
