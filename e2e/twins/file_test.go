//go:build twins

package twins

import (
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"

	"github.com/containerd/containerd/v2/pkg/oci"
	"github.com/opencontainers/runtime-spec/specs-go"
	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
)

// dataFile writes the same bytes each time. It leaves none cached, so their first reader is charged.
func (w *world) dataFile(name string, bytes int64) string {
	w.Helper()
	content := make([]byte, bytes)
	_, _ = rand.NewChaCha8([32]byte{}).Read(content)
	path := filepath.Join(w.node.Dir, "data", name)
	w.must(os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.Create(path)
	w.must(err)
	defer file.Close()
	_, err = file.Write(content)
	w.must(errors.Join(err, file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)))
	return path
}

// withData shows the function a file as /data.
func withData(spec rig.Spec, path string) rig.Spec {
	spec.OCI = append(spec.OCI, oci.WithMounts([]specs.Mount{{Type: "bind", Source: path, Destination: "/data", Options: []string{"bind", "ro"}}}))
	return spec
}
