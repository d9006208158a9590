package probes_test

import (
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

func TestARuleIgnoresItsOwnRequestsOnASharedConnection(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	defer loaded.Close()
	watch, err := loaded.Watch(listenIn(t, "/proc/self/ns/net", "7008"), deaf{})
	must(t, err)
	defer watch.Close()
	must(t, loaded.SetIgnore(probes.Ignore{Paths: []string{"/old"}}))
	must(t, loaded.SetIgnore(probes.Ignore{Paths: []string{"/up", "/status/*"}, UserAgents: []string{"uptimerobot", "Better Uptime"}}))
	gateway, err := net.Dial("tcp", "127.0.0.1:7008")
	must(t, err)
	defer gateway.Close()
	for _, c := range []struct {
		request, fields string
		calls           uint64
	}{
		{"GET /up", "", 0},
		{"GET /update", "", 1},
		{"OPTIONS /up?deep=1", "", 0},
		{"GET /UP", "", 1},
		{"POST /status/db", "", 0},
		{"GET /old", "User-Agent: curl/8.5.0\r\n", 1},
		{"GET /", "User-Agent: Mozilla/5.0+(compatible; UptimeRobot/2.0)\r\n", 0},
		{"GET /", "User-Agent: NotUptimeRobot\r\nReferer: UptimeRobot\r\n", 1},
		{"GET /", "Cookie: " + strings.Repeat("c", 600) + "\r\nuser-agent:Better Uptime Bot\r\n", 0},
	} {
		calls, work := watch.Calls(), watch.Work()
		watch.SampleNext()
		fmt.Fprintf(gateway, "%s HTTP/1.1\r\nHost: fn\r\n%s\r\n", c.request, c.fields)
		_, err := io.ReadAtLeast(gateway, make([]byte, 4096), 1)
		must(t, err)
		if watch.Calls()-calls != c.calls || (watch.Work() > work) != (c.calls > 0) {
			t.Errorf("%+v: %d calls, and %d packets of work", c, watch.Calls()-calls, watch.Work()-work)
		}
	}
	must(t, rig.Await(time.Minute, func() error {
		var got []string
		for _, sample := range watch.Samples() {
			got = append(got, fmt.Sprint(sample.Peer, " ", sample.Port, " ", sample.Path, " ", sample.UserAgent))
		}
		if want := "127.0.0.1 7008 /update ,127.0.0.1 7008 /UP ,127.0.0.1 7008 /old curl/8.5.0,127.0.0.1 7008 / NotUptimeRobot"; strings.Join(got, ",") != want {
			return fmt.Errorf("the samples are %q", got)
		}
		return nil
	}))
}
