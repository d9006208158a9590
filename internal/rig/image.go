package rig

import (
	"archive/tar"
	"bytes"
	"context"
	"encoding/json"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"

	containerd "github.com/containerd/containerd/v2/client"
	"github.com/opencontainers/go-digest"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/spes/spes/probes"
)

// Image is a container image made of files on this machine.
type Image struct {
	Name string
	// Files maps a path in the image to the file that is copied there.
	Files      map[string]string
	Entrypoint []string
}

func functionImage() Image {
	return Image{"function", map[string]string{"function": filepath.Join(Dir(), "function")}, []string{"/function"}}
}

func archive(files map[string][]byte) []byte {
	var buffer bytes.Buffer
	writer := tar.NewWriter(&buffer)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		_ = writer.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(files[name]))})
		_, _ = writer.Write(files[name])
	}
	writer.Close()
	return buffer.Bytes()
}

// image imports and unpacks an image, once for each namespace.
func (n *Node) image(ctx context.Context, ref probes.Ref, image Image) (containerd.Image, error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	name := "localhost/" + image.Name + ":latest"
	if n.images[ref.Namespace+name] {
		return n.Client.GetImage(ctx, name)
	}
	contents := map[string][]byte{}
	for target, source := range image.Files {
		var err error
		if contents[target], err = os.ReadFile(source); err != nil {
			return nil, err
		}
	}
	layer := archive(contents)
	config, _ := json.Marshal(ocispec.Image{
		Platform: ocispec.Platform{OS: "linux", Architecture: runtime.GOARCH},
		RootFS:   ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{digest.FromBytes(layer)}},
	})
	// The layout that `docker save` writes is the shortest that containerd imports.
	manifest := `[{"Config": "config.json", "RepoTags": ["` + name + `"], "Layers": ["layer.tar"]}]`
	saved := archive(map[string][]byte{"manifest.json": []byte(manifest), "config.json": config, "layer.tar": layer})
	imported, err := n.Client.Import(ctx, bytes.NewReader(saved))
	if err != nil {
		return nil, err
	}
	n.images[ref.Namespace+name] = true
	unpacked := containerd.NewImage(n.Client.Client, imported[0])
	return unpacked, unpacked.Unpack(ctx, "overlayfs")
}
