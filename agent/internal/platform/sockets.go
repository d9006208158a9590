package platform

import (
	"errors"
	"io/fs"
	"os"
	"slices"
	"strings"
)

// usualSockets are containerd's own, and those of k3s and RKE2, k0s, MicroK8s, Docker and its snap.
var usualSockets = []string{
	"/run/containerd/containerd.sock",
	"/run/k3s/containerd/containerd.sock",
	"/run/k0s/containerd.sock",
	"/var/snap/microk8s/common/run/containerd.sock",
	"/run/docker/containerd/containerd.sock",
	"/run/snap.docker/containerd/containerd.sock",
}

// ErrNoSocket says that there is no containerd in any of the usual places.
var ErrNoSocket = errors.New("there is no containerd at " + strings.Join(usualSockets, ", "))

// NewSockets returns the usual sockets that exist now and are none of known, under whatever name.
func NewSockets(known []string) []string { return newSockets(usualSockets, known) }

func newSockets(candidates, known []string) (found []string) {
	for _, candidate := range candidates {
		info, err := os.Stat(candidate)
		if err != nil || info.Mode().Type() != fs.ModeSocket {
			continue
		}
		if !slices.ContainsFunc(slices.Concat(known, found), func(socket string) bool {
			other, err := os.Stat(socket)
			return socket == candidate || err == nil && os.SameFile(info, other)
		}) {
			found = append(found, candidate)
		}
	}
	return found
}

// Sockets returns the one that is named, or with no name all that are found.
func Sockets(named string) []string {
	if named != "" {
		return []string{named}
	}
	return NewSockets(nil)
}
