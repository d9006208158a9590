package rig

import (
	"fmt"
	"os"
	"testing"
)

// TestMain runs a package's privileged tests in isolation. Without root it leaves them out and
// says so; under CI=true that is a failure.
func TestMain(m *testing.M, needs Needs, what string) {
	if os.Geteuid() == 0 {
		os.Exit(Isolate(needs, m.Run))
	}
	if os.Getenv("CI") == "true" {
		fmt.Println("FAIL: root is needed for", what)
		os.Exit(1)
	}
	fmt.Println("left out, for want of root:", what)
	os.Exit(m.Run())
}

// NeedRoot skips a test that TestMain could not isolate.
func NeedRoot(t testing.TB) {
	t.Helper()
	if Dir() == "" {
		t.Skip("needs root")
	}
}
