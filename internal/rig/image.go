package rig

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"strings"

	containerd "github.com/containerd/containerd/v2/client"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/spes/spes/internal/ociimage"
	"github.com/spes/spes/probes"
)

// Image is a container image made of files on this machine.
type Image struct {
	Name string
	// Files maps a path in the image to the file or directory that is copied there.
	Files      map[string]string
	Entrypoint []string
}

func functionImage() Image {
	return Image{"function", map[string]string{"function": filepath.Join(Dir(), "function")}, []string{"/function"}}
}

// Add puts files or directories at the paths that they have on this machine.
func (i Image) Add(paths ...string) {
	for _, path := range paths {
		i.Files[strings.TrimPrefix(path, "/")] = path
	}
}

var libraryPath = regexp.MustCompile(`(/\S+) \(0x`)

// AddLibraries adds the shared libraries that the image's programs and libraries need.
func (i Image) AddLibraries() error {
	files, err := i.expand()
	if err != nil {
		return err
	}
	var programs []string
	for target, source := range files {
		if strings.HasSuffix(target, ".so") || i.Files[target] != "" {
			programs = append(programs, source)
		}
	}
	// ldd fails for each file that is no program, and still lists the others.
	listed, err := exec.Command("ldd", programs...).Output()
	if len(listed) == 0 {
		return err
	}
	for _, match := range libraryPath.FindAllStringSubmatch(string(listed), -1) {
		i.Add(filepath.Clean(match[1]))
	}
	return nil
}

// expand replaces each directory with the files in it. Links to files become copies.
func (i Image) expand() (map[string]string, error) {
	files := map[string]string{}
	for target, source := range i.Files {
		if info, err := os.Stat(source); err != nil {
			return nil, err
		} else if !info.IsDir() {
			files[target] = source
			continue
		}
		err := fs.WalkDir(os.DirFS(source), ".", func(path string, _ fs.DirEntry, err error) error {
			if info, err := os.Stat(filepath.Join(source, path)); err == nil && info.Mode().IsRegular() {
				files[filepath.Join(target, path)] = filepath.Join(source, path)
			}
			return err
		})
		if err != nil {
			return nil, err
		}
	}
	return files, nil
}

// Reference is what a platform knows the image by.
func (i Image) Reference() string { return "localhost/" + i.Name + ":latest" }

// Write saves the image in dir, with an environment, and returns the file's path.
func (i Image) Write(dir string, environment ...string) (string, error) {
	files, err := i.expand()
	if err != nil {
		return "", err
	}
	path := filepath.Join(dir, i.Name+".tar")
	return path, ociimage.Image{
		Name: i.Reference(), Architecture: runtime.GOARCH, Files: files, KeepTimes: true,
		Config: ocispec.ImageConfig{Entrypoint: i.Entrypoint, Env: environment},
	}.Write(path)
}

// image imports and unpacks an image, once for each namespace.
func (n *Node) image(ctx context.Context, ref probes.Ref, image Image) (containerd.Image, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	name := image.Reference()
	if n.images[ref.Namespace+name] {
		return n.Client.GetImage(ctx, name)
	}
	path, err := image.Write(n.Dir)
	if err != nil {
		return nil, err
	}
	defer os.Remove(path)
	saved, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer saved.Close()
	imported, err := n.Client.Import(ctx, saved)
	if err != nil {
		return nil, err
	}
	n.images[ref.Namespace+name] = true
	unpacked := containerd.NewImage(n.Client.Client, imported[0])
	return unpacked, unpacked.Unpack(ctx, "overlayfs")
}
