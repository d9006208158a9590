package node

import (
	"io/fs"
	"maps"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/internal/rig"
)

// Server is an image of a real runtime and its HTTP server, which answers on port 8080.
type Server struct {
	// Name is its runtime's, Image what a platform knows it by, and Archive where that is saved.
	Name, Image, Archive string
	// Check asks it for its health from inside, as images of its runtime usually do.
	Check []string
}

// Without curl in the image, a health check starts a second copy of the runtime.
var healthChecks = []struct {
	runtime rig.Runtime
	command []string
}{
	{rig.NodeJS, []string{"/node", "-e", "require('http').get('http://127.0.0.1:8080', r => process.exit(r.statusCode - 200))"}},
	{rig.Python, []string{"/usr/bin/python3", "-c", "import urllib.request as r; r.urlopen('http://127.0.0.1:8080')"}},
	{rig.Java, []string{"/bin/busybox", "wget", "-qO-", "http://127.0.0.1:8080"}},
}

// WriteServers saves in dir Node.js, Flask with pandas under gunicorn, and the JDK's server.
func WriteServers(dir string) (servers []Server, err error) {
	for _, check := range healthChecks {
		image, environment, err := rig.Workload{Runtime: check.runtime}.Image()
		if err != nil {
			return nil, err
		}
		image.Files = maps.Clone(image.Files)
		image.Files["bin/busybox"] = Tool("busybox", "busybox")
		archive, err := image.Write(dir, environment...)
		if err != nil {
			return nil, err
		}
		servers = append(servers, Server{string(check.runtime), image.Reference(), archive, check.command})
	}
	return servers, nil
}

// Uncache drops a directory's files from the page cache. A container is then charged for its
// image's files, as on a node that pulled the image long ago.
func Uncache(dir string) {
	unix.Sync()
	_ = filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() {
			return nil
		}
		if file, err := os.Open(path); err == nil {
			_ = unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
			file.Close()
		}
		return nil
	})
}
