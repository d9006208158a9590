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

// layout is the files of an OCI layout, by their paths.
type layout map[string]file

var version = specs.Versioned{SchemaVersion: 2}

// Write saves an OCI layout as a tar file. The same files give the same bytes.
func (image Image) Write(path string) error {
	files := layout{}
	manifest, parts, err := files.addImage(image)
	if err != nil {
		return err
	}
	// `docker load` reads this in place of the index.
	files["manifest.json"] = encode([]struct {
		Config           string
		RepoTags, Layers []string
	}{{blobPath(parts.Config), []string{image.Name}, []string{blobPath(parts.Layers[0])}}})
	return files.write(path, image.Name, manifest)
}

// WriteAsOne saves images of several architectures under the name of the first.
func WriteAsOne(path string, images []Image) error {
	files, index := layout{}, ocispec.Index{Versioned: version, MediaType: ocispec.MediaTypeImageIndex}
	for _, image := range images {
		manifest, _, err := files.addImage(image)
		if err != nil {
			return err
		}
		index.Manifests = append(index.Manifests, manifest)
	}
	return files.write(path, images[0].Name, files.add(index.MediaType, encode(index)))
}

func blobPath(blob ocispec.Descriptor) string { return "blobs/sha256/" + blob.Digest.Encoded() }

func (l layout) add(mediaType string, f file) ocispec.Descriptor {
	blob := ocispec.Descriptor{MediaType: mediaType, Digest: digest.FromBytes(f.content), Size: int64(len(f.content))}
	l[blobPath(blob)] = f
	return blob
}

func (l layout) addImage(image Image) (manifest ocispec.Descriptor, parts ocispec.Manifest, err error) {
	contents := map[string]file{}
	for target, source := range image.Files {
		content, err := os.ReadFile(source)
		if err != nil {
			return manifest, parts, err
		}
		copied := file{content: content}
		if info, err := os.Stat(source); err == nil && image.KeepTimes {
			copied.modified = info.ModTime().Truncate(time.Second)
		}
		contents[target] = copied
	}
	platform := ocispec.Platform{OS: "linux", Architecture: image.Architecture}
	layer := l.add(ocispec.MediaTypeImageLayer, archive(contents))
	config := l.add(ocispec.MediaTypeImageConfig, encode(ocispec.Image{
		Platform: platform, Config: image.Config, RootFS: ocispec.RootFS{Type: "layers", DiffIDs: []digest.Digest{layer.Digest}},
	}))
	parts = ocispec.Manifest{Versioned: version, MediaType: ocispec.MediaTypeImageManifest, Config: config, Layers: []ocispec.Descriptor{layer}}
	manifest = l.add(parts.MediaType, encode(parts))
	manifest.Platform = &platform
	return manifest, parts, nil
}

func (l layout) write(path, name string, top ocispec.Descriptor) error {
	top.Annotations = map[string]string{"io.containerd.image.name": name, ocispec.AnnotationRefName: name}
	l[ocispec.ImageIndexFile] = encode(ocispec.Index{Versioned: version, Manifests: []ocispec.Descriptor{top}})
	l[ocispec.ImageLayoutFile] = encode(ocispec.ImageLayout{Version: ocispec.ImageLayoutVersion})
	return os.WriteFile(path, archive(l).content, 0o644)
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
