package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

const (
	gossipSlot = 250 * time.Millisecond
	// gossipHop stands for the platform's time to pass a result from one node to the next.
	gossipHop = 60 * time.Millisecond
)

var switches atomic.Int32

// threeNodes is a cluster on one switch. The leader runs on a, which is the seed; its follower
// runs on b; and c hosts another function of the same app, which is called at other times.
type threeNodes struct {
	a, b, c                 *world
	leader, follower, decoy *rig.Function
	keyFile, subnet         string
	random                  *rand.Rand
}

func (w *world) runInside(words ...string) {
	w.Helper()
	w.must(w.node.Enter(func() error { return rig.Run(words[0], words[1:]...) }))
}

func newKeyFile(t *testing.T) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "gossip.key")
	key, err := exec.Command(rig.Binary(), "keygen").Output()
	if err == nil {
		err = os.WriteFile(path, key, 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return path
}

func shopFunction(name string) rig.Spec {
	return rig.Spec{Name: name, Labels: labels("spes.app", "shop")}
}

func startThreeNodes(t *testing.T, settings string) *threeNodes {
	t.Parallel()
	rig.NeedRoot(t)
	number := switches.Add(1)
	c := &threeNodes{keyFile: newKeyFile(t), subnet: fmt.Sprintf("172.30.%d.", number), random: rand.New(rand.NewPCG(1, 2))}
	bridge := fmt.Sprint("switch", number)
	outside := &world{TB: t}
	outside.must(rig.Run("ip", "link", "add", bridge, "up", "type", "bridge"))
	t.Cleanup(func() { outside.must(rig.Run("ip", "link", "delete", bridge)) })
	for i, w := range []**world{&c.a, &c.b, &c.c} {
		name, address := string(rune('a'+i)), fmt.Sprint(c.subnet, i+1)
		port := bridge + name
		netns := filepath.Join("/run", port)
		outside.must(rig.NewNetns(netns))
		t.Cleanup(func() { outside.must(syscall.Unmount(netns, syscall.MNT_DETACH)) })
		outside.must(rig.Run("ip", "link", "add", port, "up", "master", bridge, "type", "veth", "peer", "name", "lan", "netns", netns))
		// The seed is told only where to listen, and the others only where the seed is.
		args := []string{"--node-name", name, "--gossip-key-file", c.keyFile, "--join", c.subnet + "1"}
		if i == 0 {
			args = append(args[:4], "--gossip-bind", address)
		}
		*w = worldIn(t, netns, fmt.Sprintf("slot = %q\n%s", gossipSlot, settings), append(args, "--listen", "127.0.0.1:9737")...)
		(*w).runInside("ip", "address", "add", address+"/24", "dev", "lan")
		(*w).runInside("ip", "link", "set", "lan", "up")
	}
	c.leader, c.follower, c.decoy = c.a.create(shopFunction("cart")), c.b.create(shopFunction("pay")), c.c.create(shopFunction("report"))
	for _, w := range c.nodes() {
		w.must(w.agent.Start())
	}
	c.awaitWhole()
	return c
}

func (c *threeNodes) nodes() []*world { return []*world{c.a, c.b, c.c} }

func (w *world) gossip() api.Gossip {
	w.Helper()
	status, err := w.agent.Status(w.Context())
	w.must(err)
	return *status.Gossip
}

// awaitAlive waits until spes peers shows just these nodes alive, this one first.
func (w *world) awaitAlive(names string) {
	w.Helper()
	w.eventually(func() error {
		peers, err := w.agent.Peers(w.Context())
		if err != nil {
			return err
		}
		alive := ""
		for _, peer := range peers.Peers {
			if peer.Alive {
				alive += peer.Name
			}
		}
		return expect(alive == names, names+" alive", peers)
	})
}

// awaitWhole waits until every node sees the others, and holds the evidence of their functions.
func (c *threeNodes) awaitWhole() {
	c.a.Helper()
	for i, w := range c.nodes() {
		w.awaitAlive([]string{"abc", "bac", "cab"}[i])
		w.eventually(func() error { return expect(w.gossip().RemoteFunctions == 2, "two remote functions", w.gossip()) })
	}
}

// workflow waits for a random number of slots, and then calls the leader and the followers.
func (c *threeNodes) workflow(least, most int, followers ...*rig.Function) {
	c.a.Helper()
	pause := time.Duration((float64(least) + c.random.Float64()*float64(most-least)) * float64(gossipSlot))
	// The decoy is called in one pause of four, too seldom to announce the follower.
	before := time.Duration(c.random.Float64() * float64(pause))
	if time.Sleep(before); c.random.IntN(4) == 0 {
		c.c.get(c.decoy, "/")
	}
	time.Sleep(pause - before)
	c.a.get(c.leader, "/")
	time.Sleep(gossipHop)
	for _, follower := range append([]*rig.Function{c.follower}, followers...) {
		c.b.get(follower, "/")
	}
}

func (c *threeNodes) learn(least, most int, followers ...*rig.Function) {
	c.a.Helper()
	calls := 0
	for ; c.b.gossip().Links == 0; calls++ {
		c.b.must(expect(calls < 25, "a link within 25 calls", c.b.gossip()))
		c.workflow(least, most, followers...)
	}
	c.b.Logf("the link was there after %d calls", calls)
}

// expectPreload calls the leader alone until that wakes the sleeping follower.
func (c *threeNodes) expectPreload() {
	c.a.Helper()
	c.b.awaitState(c.follower, "hibernated")
	before := c.b.status(c.follower).PreloadsWasted
	c.b.eventually(func() error {
		c.a.get(c.leader, "/")
		time.Sleep(4 * gossipSlot)
		status := c.b.status(c.follower)
		return expect(status.PreloadsWasted > before && strings.Contains(status.WokenBy, "fn/cart on node a"), "a preload from node a", status)
	})
}

func TestGossipPreloadsAFollowerOnAnotherNode(t *testing.T) {
	c := startThreeNodes(t, "")
	// The same follower, under the same policy and calls, on a node without gossip.
	alone := newWorld(t, fmt.Sprintf("slot = %q", gossipSlot))
	control := alone.create(shopFunction("pay"))
	alone.must(alone.agent.Start())

	const least, most = 4, 22
	c.learn(least, most, control)
	with, without := c.b.status(c.follower).ColdStarts, alone.status(control).ColdStarts
	calls := 0
	for ; alone.status(control).ColdStarts < without+10; calls++ {
		alone.must(expect(calls < 30, "ten cold starts without gossip", alone.status(control)))
		c.workflow(least, most, control)
	}
	with, without = c.b.status(c.follower).ColdStarts-with, alone.status(control).ColdStarts-without
	t.Logf("cold starts in %d calls: %d with gossip, %d without", calls, with, without)
	c.b.must(expect(5*with <= without, fmt.Sprint("at most a fifth of ", without, " cold starts"), with))

	c.b.contains(c.b.spes("explain", "pay"), "follows fn/cart on node a")
	c.a.contains(c.a.spes("explain", "cart"), "announced to node b")
	c.b.must(expect(c.b.gossip().Links == 1 && c.c.gossip().Announced == 0, "no link to the decoy", c.b.spes("explain", "pay")))
	c.b.contains(c.b.spes("peers"), "alive (this node)", c.subnet+"1:7946", "s ago")
	metrics, err := c.b.node.HTTP(false).Get("http://127.0.0.1:9737/metrics")
	c.b.must(err)
	defer metrics.Body.Close()
	text, err := io.ReadAll(metrics.Body)
	c.b.must(err)
	c.b.contains(string(text), "spes_gossip_links 1\n", `spes_gossip_peers{state="alive"} 2`)

	t.Log("the leader is called alone, until its link is dropped")
	for calls := 0; !strings.Contains(c.b.spes("explain", "pay"), "no longer preloads it"); calls++ {
		c.b.must(expect(calls < 20, "the link dropped within 20 calls", c.b.spes("explain", "pay")))
		c.a.get(c.leader, "/")
		time.Sleep(6 * gossipSlot)
	}
	for range 3 {
		c.b.awaitState(c.follower, "hibernated")
		c.a.get(c.leader, "/")
		time.Sleep(gossipSlot)
		c.b.must(expect(!strings.Contains(c.b.status(c.follower).Reason, "fn/cart"), "no preload", c.b.status(c.follower)))
	}

	var listed api.Peers
	alone.must(json.Unmarshal([]byte(alone.spes("peers", "--json")), &listed))
	alone.must(expect(len(listed.Peers) == 1 && listed.Peers[0].Alive && listed.Peers[0].Name != "", "a node alone to list itself", listed))
	alone.contains(alone.spes("peers"), "Gossip is off")
}

func TestGossipSurvivesFaults(t *testing.T) {
	c := startThreeNodes(t, "policy = \"fixed\"\nfixed.keep_alive = 1\n")
	filter := func(w *world, action string, match ...string) {
		w.Helper()
		w.runInside(slices.Concat([]string{"iptables", "-w", action, "INPUT", "-i", "lan"}, match, []string{"-j", "DROP"})...)
	}

	t.Log("the link is learned, and works, with a fifth of all packets lost")
	loss := []string{"-m", "statistic", "--mode", "random", "--probability", "0.2"}
	for _, w := range c.nodes() {
		filter(w, "-I", loss...)
	}
	c.learn(4, 9)
	c.expectPreload()
	for _, w := range c.nodes() {
		filter(w, "-D", loss...)
	}
	c.awaitWhole()

	t.Log("b is cut off until memberlist has forgotten it, and serves its calls meanwhile")
	filter(c.b, "-I")
	for _, w := range []*world{c.a, c.c} {
		filter(w, "-I", "-s", c.subnet+"2")
	}
	c.a.awaitAlive("ac")
	c.b.awaitAlive("b")
	c.b.awaitWarning(api.WarnGossip, true)
	c.b.contains(c.b.spes("peers"), "lost")
	healAt := time.Now().Add(33 * time.Second)
	late := c.c.deploy(shopFunction("late"))
	for time.Now().Before(healAt) {
		c.workflow(4, 9)
	}
	filter(c.b, "-D")
	for _, w := range []*world{c.a, c.c} {
		filter(w, "-D", "-s", c.subnet+"2")
	}
	c.b.eventually(func() error {
		return expect(c.b.gossip().RemoteFunctions == 3, "the function that came meanwhile", c.b.gossip())
	})
	c.c.must(late.Delete())
	c.awaitWhole()
	c.b.awaitWarning(api.WarnGossip, false)
	c.expectPreload()

	t.Log("the seed is killed, and loses its state; b restarts without it, and keeps its link")
	c.a.crashAgent()
	c.b.awaitAlive("bc")
	c.b.must(c.b.agent.Stop(syscall.SIGTERM))
	c.b.must(c.b.agent.Start())
	c.b.awaitAlive("bc")
	c.b.eventually(func() error { return expect(c.b.gossip().Links == 1, "the saved link", c.b.gossip()) })
	c.a.must(os.RemoveAll(c.a.agent.StateDir))
	c.a.must(c.a.agent.Start())
	c.awaitWhole()
	c.expectPreload()
}

func TestGossipKeys(t *testing.T) {
	t.Parallel()
	rig.NeedRoot(t)
	netns := "/run/gossip-keys"
	outside := &world{TB: t}
	outside.must(rig.NewNetns(netns))
	t.Cleanup(func() { outside.must(syscall.Unmount(netns, syscall.MNT_DETACH)) })
	keyA, keyB := newKeyFile(t), newKeyFile(t)
	a := worldIn(t, netns, byHand, "--node-name", "a", "--gossip-bind", "127.0.0.1", "--gossip-key-file", keyA)
	b := worldIn(t, netns, byHand, "--node-name", "b", "--gossip-bind", "127.0.0.2", "--gossip-key-file", keyB, "--join", "127.0.0.1")

	a.must(os.Chmod(keyA, 0o644))
	a.refused("world-readable", append([]string{"agent"}, a.agent.Args...)...)
	a.must(os.Chmod(keyA, 0o600))
	a.must(a.agent.Start())
	b.must(b.agent.Start())
	b.awaitWarning(api.WarnGossip, true)
	b.eventually(func() error {
		return expect(strings.Contains(b.agent.Log(), "wrong gossip key"), "the cause", b.agent.Log())
	})
	a.awaitAlive("a")

	shared, err := os.ReadFile(keyA)
	b.must(err)
	b.must(os.WriteFile(keyB, shared, 0o600))
	b.must(b.agent.Signal(syscall.SIGHUP))
	a.awaitAlive("ab")

	a.must(os.WriteFile(keyA, []byte("mistyped\n"), 0o600))
	a.must(a.agent.Signal(syscall.SIGHUP))
	a.eventually(func() error {
		status := a.spes("status")
		return expect(strings.Contains(status, "old gossip keys are still in use"), "a warning", status)
	})
	b.must(b.agent.Stop(syscall.SIGTERM))
	a.awaitAlive("a")
	b.must(b.agent.Start())
	a.awaitAlive("ab")
}

func TestGossipGivesANewReplicaItsCategory(t *testing.T) {
	c := startThreeNodes(t, "")
	timer := c.a.deploy(shopFunction("timer"))
	for !strings.Contains(c.a.status(timer).Category, "regular") {
		c.a.must(expect(c.a.status(timer).Invocations < 20, "a learned timer", c.a.status(timer)))
		awaitSlot(gossipSlot, 8)
		c.a.get(timer, "/")
	}
	replica := c.b.deploy(shopFunction("timer"))
	c.b.await(replica, "the peer's category, with no request of its own", func(s api.Function) bool {
		return strings.Contains(s.Category, "regular") && s.Invocations == 1
	})
}
