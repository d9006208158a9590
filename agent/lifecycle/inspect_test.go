package lifecycle

import (
	"strings"
	"testing"

	"github.com/spes/spes/probes"
)

func TestARuntimeWithItsOwnKernelIsLeftAlone(t *testing.T) {
	for runtime, leftAlone := range map[string]bool{
		"io.containerd.runc.v2": false, "io.containerd.runsc.v1": true, "io.containerd.kata-qemu.v2": true,
	} {
		why := facts{container: probes.Container{Runtime: runtime}}.rules().NoSleep
		if (why != "") != leftAlone || strings.Contains(why, runtime) != leftAlone {
			t.Errorf("%s: %q", runtime, why)
		}
	}
}
