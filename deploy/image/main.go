// Command image wraps the spes binaries in a directory in the agent's image: one file for each
// architecture, which Docker and containerd load, and one for all, which goes to a registry.
package main

import (
	"log"
	"os"
	"path/filepath"

	ocispec "github.com/opencontainers/image-spec/specs-go/v1"

	"github.com/spes/spes/internal/ociimage"
)

func main() {
	if len(os.Args) < 3 {
		log.Fatal("usage: image DIRECTORY ARCHITECTURE...")
	}
	dir := os.Args[1]
	var all []ociimage.Image
	for _, architecture := range os.Args[2:] {
		image := ociimage.Image{
			Name: "localhost/spes:latest", Architecture: architecture, Files: map[string]string{"usr/bin/spes": filepath.Join(dir, "spes-linux-"+architecture)},
			Config: ocispec.ImageConfig{Entrypoint: []string{"/usr/bin/spes"}, Cmd: []string{"agent"}, Env: []string{"PATH=/usr/bin"}},
		}
		if err := image.Write(filepath.Join(dir, "spes-image-"+architecture+".tar")); err != nil {
			log.Fatal(err)
		}
		all = append(all, image)
	}
	if err := ociimage.WriteAsOne(filepath.Join(dir, "spes-image.oci"), all); err != nil {
		log.Fatal(err)
	}
}
