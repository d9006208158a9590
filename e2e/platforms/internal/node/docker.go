package node

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
)

// The rig's /run is its own, so this is never the machine's Docker.
const dockerHost = "unix:///run/docker.sock"

// Docker is a dockerd at the usual socket. It uses the containerd at the usual socket if there is
// one, and otherwise starts its own.
type Docker struct {
	part, dir string
	daemon    *Daemon
}

// StartDocker starts the dockerd of a part, with FunctionImage loaded.
func StartDocker(part, dir string, liveRestore bool) (*Docker, error) {
	d := &Docker{part: part, dir: dir}
	config := fmt.Sprintf(`{"data-root": %q, "cgroup-parent": %q, "exec-opts": ["native.cgroupdriver=cgroupfs"], "live-restore": %t, "deprecated-key-path": %q}`,
		filepath.Join(dir, "docker"), Cgroup()+"/docker", liveRestore, filepath.Join(dir, "key.json"))
	image, err := WriteFunctionImage(dir)
	if err := errors.Join(err, os.WriteFile(filepath.Join(dir, "daemon.json"), []byte(config), 0o600)); err != nil {
		return nil, err
	}
	if err := d.Start(); err != nil {
		return nil, err
	}
	_, err = d.Command("load", "--input", image)
	return d, err
}

// Start returns once dockerd answers.
func (d *Docker) Start() (err error) {
	if d.daemon, err = StartDaemon(d.dir, Tool(d.part, "dockerd"), "--host", dockerHost, "--config-file", filepath.Join(d.dir, "daemon.json")); err != nil {
		return err
	}
	return d.daemon.Await(func() error {
		_, err := d.Command("ps")
		return err
	})
}

// Stop ends dockerd, and without live restore its containers.
func (d *Docker) Stop() { d.daemon.Stop() }

// Command runs the docker client.
func (d *Docker) Command(args ...string) (string, error) {
	return d.client(Tool(d.part, "docker"), args)
}

// Compose runs Compose, which works with every dockerd here.
func (d *Docker) Compose(args ...string) (string, error) {
	return d.client(Tool("docker-26", "docker-compose"), args)
}

func (d *Docker) client(program string, args []string) (string, error) {
	return Output(d.Client(exec.Command(program, args...)))
}

// Client gives a command this dockerd, and its client on the PATH.
func (d *Docker) Client(command *exec.Cmd) *exec.Cmd {
	command.Env = []string{"DOCKER_HOST=" + dockerHost, "HOME=" + d.dir, "PATH=" + Tool(d.part)}
	return command
}

// StartContainerd starts the machine's containerd at its usual socket.
func StartContainerd(dir string) (*Daemon, error) {
	config := filepath.Join(dir, "containerd.toml")
	text := fmt.Sprintf("version = 2\nroot = %q\ndisabled_plugins = [\"io.containerd.grpc.v1.cri\"]\n", filepath.Join(dir, "containerd"))
	program, err := exec.LookPath("containerd")
	if err := errors.Join(err, os.WriteFile(config, []byte(text), 0o600)); err != nil {
		return nil, err
	}
	daemon, err := StartDaemon(dir, program, "--config", config)
	if err != nil {
		return nil, err
	}
	return daemon, daemon.Await(func() error {
		return exec.Command("ctr", "--address", "/run/containerd/containerd.sock", "version").Run()
	})
}
