package agent

import (
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/spes/spes/agent/internal/cgroup"
)

func TestRoomIsMadeAheadForAPodThatStarts(t *testing.T) {
	// Its elder holds 200 MiB, and it holds 100 so far.
	for parent, want := range map[string]int64{"kubepods": 150 << 20, "kubepods.slice": 150 << 20, "docker": 0} {
		synctest.Test(t, func(t *testing.T) {
			n := newFakeNode(t, defaults)
			n.deploy("shop/web").shim = 100 << 20
			n.pass(2)
			young := n.deploy("shop/web")
			young.started, young.above = time.Now(), []cgroup.Account{cgroup.Account(filepath.Join(t.TempDir(), parent))}
			var free int64
			n.host.setRoom = func(bytes int64) { free = bytes }
			n.plan()
			whileItStarts := free
			time.Sleep(time.Minute)
			if n.plan(); free-whileItStarts != want {
				t.Errorf("under %s, %d MiB were kept free, want %d", parent, (free-whileItStarts)>>20, want>>20)
			}
		})
	}
}
