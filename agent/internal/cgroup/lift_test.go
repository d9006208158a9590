package cgroup

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/spes/spes/internal/rig"
)

func TestMain(m *testing.M) { rig.TestMain(m, rig.Needs{}, "the test of trusted attributes") }

// Plain directories stand for a pod's cgroups, since a host with cgroup v1 has no such limits.
func TestLiftedLimitsAreRestoredOnceAlsoAfterACrash(t *testing.T) {
	rig.NeedRoot(t)
	check := func(err error) {
		t.Helper()
		if err != nil {
			t.Fatal(err)
		}
	}
	pod := filepath.Join(rig.Dir(), "pod")
	container := filepath.Join(pod, "container")
	check(os.MkdirAll(container, 0o755))
	set := func(dir, limit string) { check(os.WriteFile(dir+"/"+SwapLimit.file, []byte(limit), 0o644)) }
	expect := func(when, ofPod, ofContainer string) {
		t.Helper()
		if a, b := Read(pod, SwapLimit.file), Read(container, SwapLimit.file); a != ofPod || b != ofContainer {
			t.Fatalf("%s the limits are %q and %q, not %q and %q", when, a, b, ofPod, ofContainer)
		}
	}
	set(pod, "4096")
	set(container, "0")

	check(SwapLimit.Lift(Tree(pod)))
	expect("during a page-out", "max", "max")
	if limit := SwapLimit.owners(container); limit != "0" {
		t.Errorf("the owner's limit reads as %q", limit)
	}
	check(SwapLimit.Restore(Tree(pod)))
	expect("after it", "4096", "0")

	check(SwapLimit.Lift(Tree(pod)))
	set(pod, "8192")
	check(SwapLimit.Restore(Tree(pod)))
	expect("after a crash and a change by the owner", "8192", "0")
	set(container, "max")
	check(SwapLimit.Restore(Tree(pod)))
	expect("with no record left", "8192", "max")
}

func TestAContainersCgroupIsTheOneThatItsSpecNames(t *testing.T) {
	for _, c := range []struct{ own, named, want string }{
		{"/fn/a/init.scope", "/fn/a", "/fn/a"},
		{"/fn/a/x/fn/a", "/fn/a", "/fn/a"},
		{"/fn/ab", "/fn/a", "/fn/ab"},
		{"/system.slice/fn/a/init.scope", "fn/a", "/system.slice/fn/a"},
		{"/system.slice/docker-1.scope/init.scope", "system.slice:docker:1", "/system.slice/docker-1.scope"},
		{"/fn/a", "", "/fn/a"},
	} {
		if got := upTo(c.own, c.named); got != c.want {
			t.Errorf("%+v: got %s", c, got)
		}
	}
}
