// Package ociimage writes a container image of one layer, with no registry and no daemon.
package ociimage

import (
	"archive/tar"
	"bytes"
	_ "crypto/sha256" // go-digest needs it linked in.
	"encoding/json"
	"maps"
	"os"
	"slices"
	"time"

	"github.com/opencontainers/go-digest"
	"github.com/opencontainers/image-spec/specs-go"
	ocispec "github.com/opencontainers/image-spec/specs-go/v1"
)

// Image is made of files on this machine.
type Image struct {
	// Name has a registry and a tag, as in localhost/spes:latest.
	Name, Architecture string
	// Files maps a path in the image to the file that is copied there.
	Files  map[string]string
	Config ocispec.ImageConfig
	// KeepTimes gives up the same bytes for the same content. Python needs it to trust its compiled modules.
	KeepTimes bool
}

type file struct {
	content  []byte
	modified time.Time
}

// Write saves an OCI layout as a tar file. The same files give the same bytes.
func (image Image) Write(path string) error {
	contents := map[string]file{}
	for target, source := range image.Files {
		content, err := os.ReadFile(source)
		if err != nil {
			return err
		}
		copied := file{content: content}
		if info, err := os.Stat(source); err == nil && image.KeepTimes {
			copied.modified = info.ModTime().Truncate(time.Second)
		}
		contents[target] = copied
	}
	layout := map[string]file{}
	blobPath := func(blob ocispec.Descriptor) string { return "blobs/sha256/" + blob.Digest.Encoded() }
	add := func(mediaType string, f file) ocispec.Descriptor {
		blob := ocispec.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(f.content), Size: int64(len(f.content))}
		layout[blobPath(blob)] = f
		return blob
	}
	version, platform := specs.Versioned{SchemaVersion: 2}, ocispec.Platform{OS: "linux", Architecture: image.Architecture}
	layer := add(ocispec.MediaTypeImageLayer, archive(contents))
	config := add(ocispec.MediaTypeImageConfig, encode(ocispec.Image{
		Platform: platform, Config: image.Config, RootFS: ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{layer.Digest}},
	}))
	manifest := add(ocispec.MediaTypeImageManifest, encode(ocispec.Manifest{
		Versioned: version, MediaType: ocispec.MediaTypeImageManifest, Config: config, Layers: []ocispec.Descriptor{layer},
	}))
	manifest.Platform = &platform
	manifest.Annotations = map[string]string{"io.containerd.image.name": image.Name, ocispec.AnnotationRefName: image.Name}
	layout[ocispec.ImageIndexFile] = encode(ocispec.Index{Versioned: version, Manifests: []ocispec.Descriptor{manifest}})
	layout[ocispec.ImageLayoutFile] = encode(ocispec.ImageLayout{Version: ocispec.ImageLayoutVersion})
	// `docker load` reads this in place of the index.
	layout["manifest.json"] = encode([]struct {
		Config           string
		RepoTags, Layers []string
	}{{blobPath(config), []string{image.Name}, []string{blobPath(layer)}}})
	return os.WriteFile(path, archive(layout).content, 0o644)
}

// encode is for plain structs, which cannot fail.
func encode[T any](value T) file {
	text, _ := json.Marshal(value)
	return file{content: text}
}

func archive(files map[string]file) file {
	var buffer bytes.Buffer
	writer := tar.NewWriter(&buffer)
	for _, name := range slices.Sorted(maps.Keys(files)) {
		_ = writer.WriteHeader(&tar.Header{Name: name, Mode: 0o755, Size: int64(len(files[name].content)), ModTime: files[name].modified})
		_, _ = writer.Write(files[name].content)
	}
	writer.Close()
	return file{content: buffer.Bytes()}
}
