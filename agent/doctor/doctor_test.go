package doctor

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/spes/spes/agent/config"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/cluster"
)

// `make test-vm` runs the doctor on a healthy node, with real functions and a real swap limit.

func expect(t *testing.T, got finding, want grade, text string) {
	t.Helper()
	if got.grade != want || !strings.Contains(got.fact+got.mend, text) || want != gradeOK && (got.cost == "" || got.mend == "") {
		t.Errorf("got %q, want %s with %q", got, want, text)
	}
}

// tree makes a directory that holds the given files, each name followed by its content.
func tree(t *testing.T, files ...string) string {
	dir := t.TempDir()
	for ; len(files) > 0; files = files[2:] {
		path := filepath.Join(dir, files[0])
		if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte(files[1]), 0o600)); err != nil {
			t.Fatal(err)
		}
	}
	chmod(t, dir, 0o700)
	return dir
}

func chmod(t *testing.T, path string, mode os.FileMode) {
	if err := os.Chmod(path, mode); err != nil {
		t.Fatal(err)
	}
}

func TestCgroupLayouts(t *testing.T) {
	check := func(files ...string) finding {
		dir := tree(t, files...)
		return checkMemoryController(dir, dir)
	}
	expect(t, check("cgroup.controllers", "cpu memory\n", "memory.reclaim", ""), gradeOK, "memory.reclaim")
	expect(t, check("cgroup.controllers", "cpu memory\n"), gradeWarn, "5.19")
	expect(t, check("memory/memory.usage_in_bytes", "0"), gradeOK, "hybrid")
	expect(t, check("cgroup.controllers", "cpu\n"), gradeWarn, "cgroup_enable=memory")
}

func TestSwap(t *testing.T) {
	expect(t, checkSwap(lifecycle.NodeMemory{}), gradeWarn, "spes-zram")
	expect(t, checkSwap(lifecycle.NodeMemory{SwapUsed: 1 << 30}), gradeWarn, "full")
	expect(t, checkSwap(lifecycle.NodeMemory{SwapFree: 1 << 30}), gradeOK, "1GiB free")
}

func TestStateDirectory(t *testing.T) {
	dir := tree(t, "file", "", "spes.db.damaged.1", "")
	expect(t, checkState(dir), gradeWarn, "spes.db.damaged.1")
	expect(t, checkState(filepath.Join(dir, "file")), gradeFail, "not a directory")
	expect(t, checkState(filepath.Join(dir, "file", "below")), gradeFail, "not a directory")
	absent := filepath.Join(dir, "not", "yet")
	if got := checkState(absent); got.grade == gradeFail || exists(dir, "not") {
		t.Errorf("a directory that the agent will make: %q", got)
	}
	chmod(t, dir, 0o777)
	expect(t, checkState(dir), gradeWarn, "chmod 700")
}

func TestGossipKey(t *testing.T) {
	dir := tree(t, "good", cluster.NewKey(), "bad", "secret")
	check := func(name string) finding { return checkGossip(config.Gossip{KeyFile: filepath.Join(dir, name)}) }
	expect(t, checkGossip(config.Gossip{}), gradeOK, "off")
	expect(t, checkGossip(config.Gossip{Bind: "127.0.0.1"}), gradeFail, "needs a key file")
	expect(t, check("good"), gradeOK, "usable")
	expect(t, check("bad"), gradeFail, "line 1")
	expect(t, check("missing"), gradeFail, "no such file")
	chmod(t, filepath.Join(dir, "good"), 0o644)
	expect(t, check("good"), gradeFail, "world-readable")
}

func TestRunGoesOnAfterFailures(t *testing.T) {
	if os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("needs root")
	}
	dir := tree(t, "config.toml", "slott = 1\n")
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	source := config.BindAll(flags)
	if err := flags.Parse([]string{
		"--config", dir + "/config.toml", "--state-dir", dir, "--socket", dir + "/agent", "--containerd", dir + "/no\x1b[2J",
	}); err != nil {
		t.Fatal(err)
	}
	var out bytes.Buffer
	if err := Run(t.Context(), source, &out); err == nil || !strings.HasPrefix(err.Error(), "2 of") {
		t.Errorf("got %v", err)
	}
	for _, want := range []string{"FAIL  config", "slott", "ok    paging", "ok    eBPF", "FAIL  containerd", "Mend: start containerd", "warn  agent"} {
		if !strings.Contains(out.String(), want) || strings.Contains(out.String(), "\x1b") {
			t.Errorf("want %q, and no escape, in:\n%s", want, &out)
		}
	}
}
