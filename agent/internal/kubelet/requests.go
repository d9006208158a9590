package kubelet

import (
	"encoding/json"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// MemoryRequest reads a container's request from the state in a kubelet's root directory. Kubelets keep
// it there since 1.33.
func MemoryRequest(root, podUID, container string) (bytes int64, known bool) {
	var file struct{ Data string }
	var state struct {
		Entries map[string]struct {
			ContainerResources map[string]struct{ Requests struct{ Memory string } }
		}
	}
	text, err := os.ReadFile(filepath.Join(root, "allocated_pods_state"))
	if err != nil || json.Unmarshal(text, &file) != nil || json.Unmarshal([]byte(file.Data), &state) != nil {
		return 0, false
	}
	resources, listed := state.Entries[podUID].ContainerResources[container]
	if resources.Requests.Memory == "" {
		return 0, listed
	}
	return parseQuantity(resources.Requests.Memory)
}

func parseQuantity(text string) (bytes int64, valid bool) {
	number := strings.TrimRight(text, "mkKMGTPEi")
	unit, valid := map[string]float64{
		"m": 1e-3, "": 1, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12, "Ki": 1 << 10, "Mi": 1 << 20, "Gi": 1 << 30, "Ti": 1 << 40,
	}[text[len(number):]]
	count, err := strconv.ParseFloat(number, 64)
	return int64(math.Ceil(count * unit)), valid && err == nil
}
