//go:build platforms

package platforms

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/e2e/platforms/internal/node"
	"github.com/spes/spes/internal/readme"
	"github.com/spes/spes/internal/rig"
)

const openWhiskRule = `select = [{namespace = "docker", name = "wsk*"}]`

type dockerWorld struct {
	world
	*node.Docker
	agent *rig.Agent
}

func TestDocker26WithItsOwnContainerd(t *testing.T) { testDocker(t, scratch(t), "docker-26", false) }

func TestDocker20WithTheSystemsContainerdAndLiveRestore(t *testing.T) {
	dir := scratch(t)
	containerd, err := node.StartContainerd(dir)
	world{T: t}.must(err)
	t.Cleanup(containerd.Stop)
	testDocker(t, dir, "docker-20", true)
}

func startDocker(t *testing.T, dir, part string, liveRestore bool) dockerWorld {
	// The agent comes first, so that it has to notice Docker later.
	base, agent := startAgent(t, dir, openWhiskRule)
	docker, err := node.StartDocker(part, dir, liveRestore)
	base.must(err)
	t.Cleanup(func() {
		all, _ := docker.Command("ps", "--all", "--quiet")
		_, _ = docker.Command(append([]string{"rm", "--force"}, strings.Fields(all)...)...)
		_, _ = docker.Command("network", "prune", "--force")
		docker.Stop()
	})
	return dockerWorld{base, docker, agent}
}

func testDocker(t *testing.T, dir, part string, liveRestore bool) {
	w := startDocker(t, dir, part, liveRestore)
	in := func(t *testing.T) dockerWorld { return dockerWorld{world{T: t, status: w.status}, w.Docker, w.agent} }
	sideBySide(t, map[string]func(*testing.T){
		"health checks": func(t *testing.T) { in(t).healthChecksAreNoCalls() },
		"networks":      func(t *testing.T) { in(t).everyNetworkCounts() },
		"commands":      func(t *testing.T) { in(t).commandsBehave() },
		"pause":         func(t *testing.T) { in(t).pausedIsPagedOut() },
		"compose":       func(t *testing.T) { in(t).composeIsOneFunction() },
		"quick start":   func(t *testing.T) { in(t).quickStartSleeps() },
	})
	if !t.Failed() {
		eachServer(t, w.loadServers(dir), func(t *testing.T, port string, server node.Server) { in(t).serverSleeps(port, server) })
		w.survivesRestarts(liveRestore)
		w.agentRunsAsAContainer()
	}
}

func (w dockerWorld) docker(args ...string) string {
	w.Helper()
	return w.text(w.Command(args...))
}

// run starts a labelled function that listens on port, and returns its id.
func (w dockerWorld) run(name, port string, options ...string) string {
	w.Helper()
	w.docker(slices.Concat([]string{"run", "--detach", "--name", name, "--label", "spes.enable=true"}, options,
		[]string{node.FunctionImage, "-heap", heapMiB, "-listen", ":" + port})...)
	w.listening(name, port)
	return "docker/" + name
}

// listening asks from inside, which is no call.
func (w dockerWorld) listening(name, port string) {
	w.Helper()
	w.eventually(func() error {
		_, err := w.Command("exec", name, "/bin/busybox", "wget", "-qO-", "http://127.0.0.1:"+port)
		return err
	})
}

func (w dockerWorld) inspect(name, format string) string {
	w.Helper()
	return w.docker("inspect", "--format", format, name)
}

func (w dockerWorld) compose(project, file string, args ...string) {
	w.Helper()
	path := filepath.Join(w.TempDir(), "compose.yaml")
	w.must(os.WriteFile(path, []byte(file), 0o600))
	w.text(w.Compose(append([]string{"--project-name", project, "--file", path, "up", "--detach", "--wait"}, args...)...))
}

func (w dockerWorld) quickStartSleeps() {
	command := w.Client(readme.Command(w, "docker run"))
	name := w.inspect(w.text(node.Output(withImage(command))), "{{slice .Name 1}}")
	w.listening(name, "8080")
	w.countsExactly("docker/"+name, post("http://127.0.0.1:8080"))
}

func (w dockerWorld) healthChecksAreNoCalls() {
	w.compose("checked", fmt.Sprintf(`services:
  fn:
    image: %s
    container_name: healthy
    command: [-heap, "%s"]
    labels: {spes.enable: "true"}
    ports: ["127.0.0.1:8001:8080"]
    restart: always
    healthcheck: {test: [CMD, /bin/busybox, wget, -qO-, "http://127.0.0.1:8080/health"], interval: 2s, timeout: 60s, start_period: 5m, retries: 1}
`, node.FunctionImage, heapMiB))
	const id = "docker/healthy"
	w.sleepsAndServes(id, post("http://127.0.0.1:8001"))
	lastCheck := func() string { return w.inspect("healthy", "{{range .State.Health.Log}}{{.Start}}{{end}}") }
	w.sleepsThrough(id, func() {
		for range 2 {
			before := lastCheck()
			w.eventually(func() error { return want(lastCheck() != before, "another health check", before) })
		}
	})
	w.equal(w.inspect("healthy", "{{.State.Health.Status}} {{.RestartCount}} {{range .State.Health.Log}}{{.ExitCode}}{{end}}")[:13], "healthy 0 000", "its health")
}

func (w dockerWorld) everyNetworkCounts() {
	w.docker("network", "create", "own")
	w.docker("run", "--detach", "--name", "unlabelled", "--network", "own", node.FunctionImage)
	onOwn, onHost := w.run("on-own", "8080", "--network", "own", "--publish", "8002:8080"), w.run("on-host", "8003", "--network", "host")
	address := w.inspect("on-own", "{{.NetworkSettings.Networks.own.IPAddress}}")
	gateway := w.inspect("on-own", "{{.NetworkSettings.Networks.own.Gateway}}")
	// These go through docker-proxy, through NAT, straight to it, and by its name from a neighbour.
	w.countsExactly(onOwn, post("http://127.0.0.1:8002"), post("http://"+gateway+":8002"), post("http://"+address+":8080"), func() (string, error) {
		return w.Command("exec", "unlabelled", "/bin/busybox", "wget", "-qO-", "http://on-own:8080")
	})
	w.countsExactly(onHost, post("http://127.0.0.1:8003"))
	w.sleepsThrough(onHost, func() { w.listening("on-host", "8003") })
	w.unmanaged("docker/unlabelled")
}

func (w dockerWorld) commandsBehave() {
	id := w.run("managed", "8080", "--publish", "8004:8080")
	w.shrinks(id)
	w.sleepsThrough(id, func() {
		w.equal(w.docker("exec", "managed", "/bin/busybox", "echo", "inside"), "inside", "the output of exec")
		w.equal(w.docker("logs", "managed"), "started", "the log")
	})
	w.neverStops(w.agent, id, "dockerd")

	w.docker("restart", "--time", "300", "managed")
	w.listening("managed", "8080")
	w.equal(fmt.Sprint(w.hibernated(id).Invocations), "0", "its calls after a restart")
	w.countsExactly(id, post("http://127.0.0.1:8004"))
	w.docker("rename", "managed", "renamed")
	w.hibernated("docker/renamed")
	w.docker("stop", "--time", "300", "renamed")
	w.equal(w.inspect("renamed", "{{.State.Status}} {{.State.ExitCode}}"), "exited 0", "its end")
	w.equal(w.docker("logs", "renamed"), "started\nterminated\nstarted\nterminated", "the log")
}

func (w dockerWorld) pausedIsPagedOut() {
	// Only a rule selects it.
	const name, id = "wsk0_7_guest_hello", "docker/guest_hello"
	w.docker("run", "--detach", "--name", name, "--publish", "8005:8080", node.FunctionImage, "-heap", heapMiB)
	w.listening(name, "8080")
	runc := []string{"--root", "/run/docker/runtime-runc/moby"}
	container := w.inspect(name, "{{.Id}}")
	for _, way := range []struct{ pause, resume func() }{
		{func() { w.docker("pause", name) }, func() { w.docker("unpause", name) }},
		// OpenWhisk goes behind Docker's back, and nobody sends an event.
		{func() { w.must(rig.Run("runc", append(runc, "pause", container)...)) }, func() { w.must(rig.Run("runc", append(runc, "resume", container)...)) }},
	} {
		before := w.hibernated(id).Invocations
		// This brings the whole heap back.
		heap := w.text(post("http://127.0.0.1:8005/heap")())
		way.pause()
		w.await(id, "paused, with the call counted", func(f api.Function) bool { return f.State == "paused" && f.Invocations > before })
		w.shrinks(id)
		// runc refuses to resume what is not paused.
		way.resume()
		w.equal(w.text(post("http://127.0.0.1:8005/heap")()), heap, "its heap")
	}
	w.countsExactly(id, post("http://127.0.0.1:8005"))
}

func (w dockerWorld) composeIsOneFunction() {
	file := func(heap string) string {
		return fmt.Sprintf("services: {web: {image: %q, command: [-heap, %q], labels: {spes.enable: 'true'}, deploy: {replicas: 2}}}", node.FunctionImage, heap)
	}
	call := func(replica string) func() (string, error) {
		w.listening(replica, "8080")
		return post("http://" + w.inspect(replica, "{{.NetworkSettings.Networks.shop_default.IPAddress}}") + ":8080")
	}
	const id = "docker/shop-web"
	w.compose("shop", file("1"))
	w.countsExactly(id, call("shop-web-1"), call("shop-web-2"))
	first := w.inspect("shop-web-1", "{{.Id}}")
	w.equal(w.hibernated(id).App, "shop", "its app")

	w.compose("shop", file("1"))
	w.equal(w.inspect("shop-web-1", "{{.Id}}"), first, "an unchanged container")
	w.compose("shop", file("2"))
	w.must(want(w.inspect("shop-web-1", "{{.Id}}") != first, "a new container", first))
	w.countsExactly(id, call("shop-web-1"))
	w.equal(fmt.Sprint(w.hibernated(id).Invocations), "6", "the calls of its old and new containers")
}

func (w dockerWorld) survivesRestarts(liveRestore bool) {
	const id = "docker/healthy"
	call := post("http://127.0.0.1:8001")
	w.hibernated(id)
	started := w.inspect("healthy", "{{.State.StartedAt}}")
	w.Stop()
	w.must(w.Start())
	w.listening("healthy", "8080")
	w.must(want((w.inspect("healthy", "{{.State.StartedAt}}") == started) == liveRestore, "a restart only without live restore", started))
	w.shrinks(id)
	w.countsExactly(id, call)

	w.must(want(w.agent.Stop(syscall.SIGKILL) != nil, "a killed agent", "a clean exit"))
	w.text(call())
	w.text(w.agent.Command("release"))
	w.must(w.agent.Start())
	w.countsExactly(id, call)
	report, _ := w.agent.Command("doctor")
	w.must(want(strings.Contains(report, "containerd.sock") && strings.Contains(report, "docker/"), "doctor to name what it found", report))
}
