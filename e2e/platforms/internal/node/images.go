package node

import (
	"errors"
	"path/filepath"

	"github.com/spes/spes/internal/rig"
)

// FunctionImage has the test function as its entry point, and BusyBox beside it.
const FunctionImage = "localhost/function:latest"

// WriteFunctionImage saves FunctionImage in dir, and returns the file's path.
func WriteFunctionImage(dir string) (string, error) {
	busybox := Tool("busybox", "busybox")
	return rig.Image{
		Name: "function", Entrypoint: []string{"/function"},
		Files: map[string]string{"function": filepath.Join(rig.Dir(), "function"), "bin/busybox": busybox, "bin/sh": busybox},
	}.Write(dir)
}

// WriteNodeImages saves in dir the images that every node needs: the function's, and the sandbox's.
func WriteNodeImages(dir string) error {
	_, functionErr := WriteFunctionImage(dir)
	_, err := rig.Image{Name: "pause", Entrypoint: []string{"/sleep", "inf"}, Files: map[string]string{"sleep": Tool("busybox", "busybox")}}.Write(dir)
	return errors.Join(functionErr, err)
}

// WriteEtcdImage saves localhost/etcd:latest in dir, and returns the file's path.
func WriteEtcdImage(dir string) (string, error) {
	image := rig.Image{Name: "etcd", Entrypoint: []string{"/etcd"}, Files: map[string]string{"etcd": Tool("etcd", "etcd")}}
	if err := image.AddLibraries(); err != nil {
		return "", err
	}
	return image.Write(dir)
}
