package e2e

import (
	"os/exec"
	"testing"

	"github.com/spes/spes/internal/readme"
	"github.com/spes/spes/internal/rig"
)

func TestTheREADMEsSimulationsGiveAVerdict(t *testing.T) {
	rig.NeedRoot(t)
	w := &world{TB: t}
	const withALog = `mount -t tmpfs log /var/log; mkdir /var/log/nginx; go run ./internal/examplelog >/var/log/nginx/access.log; exec "$@"`
	own := readme.Command(t, "go run ./cmd/spes simulate /var/log")
	inOwnMounts := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", withALog, "sh"}, own.Args...)...)
	inOwnMounts.Dir = own.Dir
	for _, command := range []*exec.Cmd{inOwnMounts, readme.Command(t, "go run ./internal/examplelog")} {
		command.Stderr = t.Output()
		verdict, err := command.Output()
		w.must(err)
		w.contains(string(verdict), "SPES would hold")
	}
}
