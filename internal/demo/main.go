// Command demo runs the agent against a private containerd and a few real functions, shows it
// learning, and ends with what it measured.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
	"sync"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
)

const slot = 500 * time.Millisecond

func main() {
	length := flag.Duration("for", 90*time.Second, "how long to send traffic")
	flag.Parse()
	if rig.Dir() == "" {
		fmt.Println("Building, and adding temporary swap. Everything is removed at the end, or on Ctrl-C.")
	}
	os.Exit(rig.Isolate(rig.Needs{Containers: true}, func() int {
		if err := demo(*length); err != nil {
			fmt.Fprintln(os.Stderr, "demo:", err)
			return 1
		}
		return 0
	}))
}

func demo(length time.Duration) error {
	fmt.Println("Starting two nodes, each with a private containerd and eight functions in Node.js, Python, Java and Go.")
	fmt.Println("SPES manages one. The other has plain swap, and is limited to the memory that the first holds.")
	managed, err := newSide()
	if err != nil {
		return err
	}
	plain, err := newSide()
	if err != nil {
		return err
	}
	agent, err := managed.node.NewAgent("", "--slot", slot.String())
	if err != nil {
		return err
	}
	if err := agent.Start(); err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(context.Background(), length)
	defer cancel()
	var traffic sync.WaitGroup
	for at := range managed.functions {
		// Early in a slot, so that a timer's calls do not straddle two, and the two sides apart.
		traffic.Go(func() { managed.drive(ctx, at, slot/5) })
		traffic.Go(func() { plain.drive(ctx, at, 3*slot/5) })
	}
	var limitErr error
	traffic.Go(func() { limitErr = plain.follow(ctx, managed) })
	show(ctx, agent, managed, plain)
	traffic.Wait()

	first := managed.functions[0].ID
	explanation, explainErr := agent.Command("explain", first)
	fmt.Printf("\n$ spes explain %s\n%s", first, explanation)
	return errors.Join(explainErr, limitErr, report(managed, plain), agent.Stop(syscall.SIGTERM))
}

// show redraws the status on a terminal, and prints it now and then elsewhere.
func show(ctx context.Context, agent *rig.Agent, sides ...*side) {
	_, notTerminal := unix.IoctlGetWinsize(int(os.Stdout.Fd()), unix.TIOCGWINSZ)
	end, _ := ctx.Deadline()
	for tick := 1; ctx.Err() == nil; tick++ {
		time.Sleep(slot)
		for _, s := range sides {
			s.sampleMemory()
		}
		status, err := agent.Status(context.Background())
		if err != nil || notTerminal != nil && tick%40 != 0 {
			continue
		}
		var screen strings.Builder
		if notTerminal == nil {
			screen.WriteString("\x1b[H\x1b[2J")
		}
		fmt.Fprintf(&screen, "\n$ spes status    (%v to go)\n", max(0, time.Until(end)).Round(time.Second))
		_ = status.Print(&screen)
		fmt.Print(screen.String())
	}
}
