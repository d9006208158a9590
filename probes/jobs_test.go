package probes_test

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

// relay connects to a server, sends each line that it is given, and reports the size of all that it gets.
const relay = `
import select, socket, sys
server = socket.create_connection(("127.0.0.1", int(sys.argv[1])))
while True:
    if server in select.select([server, 0], [], [])[0]:
        print(len(server.recv(65536)), flush=True)
    else:
        server.send(bytes.fromhex(input()))`

// worker is a client in a watched cgroup, with this test for its server.
type worker struct {
	*testing.T
	orders  io.Writer
	reports *bufio.Reader
	server  net.Conn
}

func (w worker) ask(question string) {
	fmt.Fprintf(w.orders, "%x\n", question)
	_, err := io.ReadFull(w.server, make([]byte, len(question)))
	must(w.T, err)
}

func (w worker) hear(after time.Duration, message string) {
	time.Sleep(after)
	_, err := io.WriteString(w.server, message)
	must(w.T, err)
	_, err = w.reports.ReadString('\n')
	must(w.T, err)
}

func TestJobsAreCallsAndPollsAndHeartbeatsAreNot(t *testing.T) {
	rig.NeedRoot(t)
	loaded, err := probes.Load()
	must(t, err)
	t.Cleanup(loaded.Close)
	const pop, poll, late = "*3\r\n$5\r\nBLPOP\r\n$4\r\njobs\r\n$1\r\n1\r\n", "GET /next HTTP/1.1\r\n\r\n", 1200 * time.Millisecond
	head, job := strings.Repeat("h", 150), strings.Repeat("j", 200)
	for name, c := range map[string]struct {
		// idle is done a few times to show the habit, and again to be judged. Then come two jobs.
		idle, work func(worker)
	}{
		"a blocking pop": {
			func(w worker) { w.ask(pop); w.hear(300*time.Millisecond, "*-1\r\n") },
			func(w worker) { w.ask(pop); w.hear(0, "*2\r\n$4\r\njobs\r\n$1\r\n7\r\n") },
		},
		"a poll": {
			func(w worker) { time.Sleep(300 * time.Millisecond); w.ask(poll); w.hear(0, head); w.hear(0, "[]") },
			func(w worker) { time.Sleep(late); w.ask(poll); w.hear(0, head); w.hear(0, job) },
		},
		"a push": {
			func(w worker) { w.hear(300*time.Millisecond, "PING\r\n"); w.ask("PONG\r\n") },
			func(w worker) { w.hear(late/2, "PING\r\n"); w.hear(late/2, "MSG a 1 2\r\nhi\r\n") },
		},
		"a push under TLS": {
			func(w worker) { w.hear(300*time.Millisecond, "\x17\x03\x03"+job[:30]) },
			func(w worker) { w.hear(late, "\x17\x03\x03"+job[:60]) },
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			watch, err := loaded.Watch(newCgroup(t, name), deaf{})
			must(t, err)
			defer watch.Close()
			listener, err := net.Listen("tcp", "127.0.0.1:0")
			must(t, err)
			defer listener.Close()
			client := commandIn(t, name, "python3", "-c", relay, fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
			orders, _ := client.StdinPipe()
			reports, _ := client.StdoutPipe()
			must(t, client.Start())
			defer func() { _, _ = client.Process.Kill(), client.Wait() }()
			server, err := listener.Accept()
			must(t, err)
			defer server.Close()
			w := worker{t, orders, bufio.NewReader(reports), server}

			for range 5 {
				c.idle(w)
			}
			work := watch.Work()
			if c.idle(w); watch.Calls() != 0 || watch.Work() != work {
				t.Errorf("idle, it has %d calls and %d packets of work", watch.Calls(), watch.Work()-work)
			}
			c.work(w)
			c.work(w)
			if w.hear(late, "\x15\x03\x03"+job[:28]); watch.Calls() != 2 {
				t.Errorf("two jobs and a goodbye are %d calls", watch.Calls())
			}
		})
	}
}
