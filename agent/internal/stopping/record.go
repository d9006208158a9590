package stopping

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/containerd/containerd/v2/core/containers"
	"github.com/containerd/errdefs"

	"github.com/spes/spes/agent/internal/machine"
	"github.com/spes/spes/probes"
)

const (
	// RecordLabel holds a record from before a stop until the function serves again. It
	// lives in containerd, so it outlives the agent's database and ends with the container.
	RecordLabel = "spes.stopped"
	// The restart monitor looks only at containers that have this label.
	restartLabel = "containerd.io/restart.status"
	// longestLabel is containerd's limit.
	longestLabel = 4096
)

// record is all that it takes to undo a stop. Later versions may only add fields.
type record struct {
	Boot string `json:"boot"`
	// PID is the task that was stopped. It has not been signalled until Committed is set.
	PID       int      `json:"pid"`
	Committed bool     `json:"committed,omitempty"`
	Ports     []uint16 `json:"ports"`
	// Netns is the gated namespace. It is empty where format 1 stopped a task whose namespace
	// ended with it, which only its platform can start.
	Netns   string `json:"netns,omitempty"`
	Stdin   string `json:"stdin,omitempty"`
	Stdout  string `json:"stdout,omitempty"`
	Stderr  string `json:"stderr,omitempty"`
	Restart string `json:"restart,omitempty"`
	// Listeners is what the task had open. Format 1 lacks it, and Options.
	Listeners []probes.Listener `json:"listeners,omitempty"`
	// Options are those that its shim was given.
	Options json.RawMessage `json:"options,omitempty"`
	// Created ties the record to its container. containerd reads that time, to the nanosecond, only
	// once it has the labels that the container is made with. Formats 1 and 2 lack it.
	Created time.Time `json:"created,omitzero"`
}

var bootID = sync.OnceValue(func() string {
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	return strings.TrimSpace(string(id))
})

// readRecord reports false for a record that is missing or unreadable.
func readRecord(labels map[string]string) (r record, found bool) {
	err := json.Unmarshal([]byte(labels[RecordLabel]), &r)
	return r, err == nil
}

// isOn is false once the record is erased, or another container has taken the name.
func (r record) isOn(created time.Time, labels map[string]string) bool {
	return labels[RecordLabel] != "" && created.Equal(r.Created)
}

// isOver tells whether the container has a task that the stop has not touched, or that someone
// has paused since.
func (r record) isOver(c probes.Container) bool {
	return c.Status == probes.TaskPaused || c.Status == probes.TaskRunning && (c.PID != r.PID || !r.Committed)
}

// write stores the record and hides the container from the restart monitor, in one update.
func (r record) write(ctx context.Context, client *probes.Containerd, ref probes.Ref) error {
	encoded, _ := json.Marshal(r)
	if len(RecordLabel)+len(encoded) > longestLabel {
		return machine.Unfit("it has more listeners than a stop can record")
	}
	if err := setLabels(ctx, client, ref, map[string]string{RecordLabel: string(encoded), restartLabel: ""}); err != nil {
		return fmt.Errorf("record the stop: %w", err)
	}
	return nil
}

// erase puts the labels back as they were, unless someone has set them since.
func (r record) erase(ctx context.Context, client *probes.Containerd, ref probes.Ref) error {
	stored, err := client.ContainerService().Get(ref.Context(ctx), ref.ID)
	if err == nil && r.isOn(stored.CreatedAt, stored.Labels) {
		restored := map[string]string{RecordLabel: ""}
		if stored.Labels[restartLabel] == "" {
			restored[restartLabel] = r.Restart
		}
		err = setLabels(ctx, client, ref, restored)
	}
	if err != nil && !errdefs.IsNotFound(err) {
		return fmt.Errorf("restore the labels of %s: %w", ref, err)
	}
	return nil
}

// setLabels changes the given labels alone. containerd drops a label whose value is empty.
func setLabels(ctx context.Context, client *probes.Containerd, ref probes.Ref, labels map[string]string) error {
	var paths []string
	for key := range labels {
		paths = append(paths, "labels."+key)
	}
	_, err := client.ContainerService().Update(ref.Context(ctx), containers.Container{ID: ref.ID, Labels: labels}, paths...)
	return err
}
