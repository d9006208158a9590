package software

import (
	"context"
	"crypto/sha256"
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"github.com/containerd/containerd/v2/core/containers"
	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/spes/spes/internal/rig"
)

//go:embed apps
var apps embed.FS

// unpackApps writes the directory apps into the run's own.
var unpackApps = sync.OnceValue(func() error { return os.CopyFS(rig.Dir(), apps) })

func server(name string, port int, command ...string) rig.Spec {
	return rig.Spec{
		Name: name, Port: port, Labels: map[string]string{}, Args: command,
		Image: rig.Image{Name: "empty", Files: map[string]string{"empty": os.DevNull}},
		OCI: []oci.SpecOpts{
			withHostPrograms, oci.WithProcessCwd("/apps"), oci.WithEnv([]string{"PATH=/opt:/usr/bin:/usr/sbin:/bin:/sbin"}),
		},
	}
}

func readOnly(source, target string) specs.Mount {
	return specs.Mount{Type: "bind", Source: source, Destination: target, Options: []string{"bind", "ro"}}
}

func withHostPrograms(_ context.Context, _ oci.Client, _ *containers.Container, spec *oci.Spec) error {
	for _, dir := range []string{"/usr", "/etc", "/bin", "/sbin", "/lib", "/lib64"} {
		if _, err := os.Stat(dir); err == nil {
			spec.Mounts = append(spec.Mounts, readOnly(dir, dir))
		}
	}
	// A version manager keeps Node.js outside /usr, and may put a script in its place on PATH.
	node, err := exec.Command("node", "-e", "process.stdout.write(process.execPath)").Output()
	if err != nil {
		return fmt.Errorf("find Node.js: %w", err)
	}
	spec.Mounts = append(spec.Mounts, readOnly(string(node), "/opt/node"), readOnly(filepath.Join(rig.Dir(), "apps"), "/apps"),
		specs.Mount{Type: "tmpfs", Source: "tmpfs", Destination: "/tmp", Options: []string{"mode=1777"}})
	return unpackApps()
}

func withNodeModules(spec rig.Spec) rig.Spec {
	spec.OCI = append(spec.OCI, func(_ context.Context, _ oci.Client, _ *containers.Container, spec *oci.Spec) error {
		project, err := NPMProject()
		spec.Mounts = append(spec.Mounts, readOnly(filepath.Join(project, "node_modules"), "/node_modules"))
		return err
	})
	return spec
}

// NPMProject is a directory in the user's cache, named after the lock file's content.
func NPMProject() (string, error) {
	cache, err := os.UserCacheDir()
	lock, lockErr := apps.ReadFile("apps/package-lock.json")
	return filepath.Join(cache, "spes", fmt.Sprintf("npm-%.8x", sha256.Sum256(lock))), errors.Join(err, lockErr)
}

// FetchNodeModules installs the pinned npm packages, unless they are cached. It needs the network,
// so it must run before the rig's isolation.
func FetchNodeModules() error {
	project, err := NPMProject()
	if err != nil {
		return err
	}
	if _, err := os.Stat(project); err == nil {
		return nil
	}
	// The rename keeps a broken install out of the cache.
	draft := fmt.Sprint(project, ".", os.Getpid())
	defer os.RemoveAll(draft)
	files, err := fs.Sub(apps, "apps")
	if err == nil {
		err = os.CopyFS(draft, files)
	}
	if err == nil {
		err = rig.Run("npm", "ci", "--prefix", draft, "--ignore-scripts", "--no-audit", "--no-fund")
	}
	if err != nil {
		return err
	}
	// Another run may have got there first.
	if err := os.Rename(draft, project); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}
