package stopping

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/containerd/errdefs"

	"github.com/spes/spes/probes"
)

// verifyTimeout bounds the questions to containerd about one record.
const verifyTimeout = 10 * time.Second

// ErrForeign says that a container has RecordLabel, and that nothing shows it to be an agent's.
var ErrForeign = errors.New("the label " + RecordLabel + " is ignored, since nothing shows that an agent wrote it for this container")

// proof is how far a record can be believed. It names programs and paths that are used as root,
// and an image, or whoever deploys one, can give a container any label.
type proof int

const (
	noRecord proof = iota
	// plausible is enough to put the labels back, and for nothing else.
	plausible
	// gated is a record without Created whose gate still stands, which no label can arrange.
	gated
	// stamped is a record with its container's time of creation.
	stamped
)

// Verify tells whether the container has a record that Inherit would take. It changes nothing.
func (n Node) Verify(ctx context.Context, ref probes.Ref, labels map[string]string) (bool, error) {
	_, shown, err := n.prove(ctx, ref, labels)
	return shown != noRecord, err
}

// prove reads the record afresh, together with the facts that it is judged by.
func (n Node) prove(ctx context.Context, ref probes.Ref, labels map[string]string) (record, proof, error) {
	if labels[RecordLabel] == "" {
		return record{}, noRecord, nil
	}
	ctx, cancel := context.WithTimeout(ref.Context(ctx), verifyTimeout)
	defer cancel()
	stored, err := n.Containerd.ContainerService().Get(ctx, ref.ID)
	text := stored.Labels[RecordLabel]
	if err != nil || text == "" {
		return record{}, noRecord, unlessGone(err)
	}
	r, readable := readRecord(stored.Labels)
	switch {
	// A container that was never updated has only the labels that it was made with.
	case !readable || stored.UpdatedAt.Equal(stored.CreatedAt):
		return record{}, noRecord, ErrForeign
	case r.Created.Equal(stored.CreatedAt):
		return r, stamped, nil
	case !r.Created.IsZero():
		return record{}, noRecord, ErrForeign
	}
	r.Created = stored.CreatedAt
	shown, err := n.proveUnstamped(ctx, ref, r, stored.Image, text)
	return r, shown, unlessGone(err)
}

// proveUnstamped judges a record of the first two formats by what their agents left beside it.
func (n Node) proveUnstamped(ctx context.Context, ref probes.Ref, r record, image, text string) (proof, error) {
	c, err := n.Containerd.Inspect(ctx, ref)
	if err != nil {
		return noRecord, err
	}
	ofImage, err := n.imageRecord(ctx, image)
	switch {
	case err != nil:
		return noRecord, fmt.Errorf("read the labels of its image: %w", err)
	case ofImage == text || r.Netns != c.Netns:
		return noRecord, ErrForeign
	case r.Boot != bootID() || r.Netns == "":
		return plausible, nil
	case outlivesTask(c.Netns) && probes.CheckGate(c.Netns) == nil:
		return gated, nil
	// Its agent died just before it placed the gate, or just after it removed it.
	case c.Status == probes.TaskRunning || c.Status == probes.TaskPaused:
		return plausible, nil
	}
	return noRecord, ErrForeign
}

// imageRecord is empty for a container that has no image, or whose image is gone.
func (n Node) imageRecord(ctx context.Context, name string) (string, error) {
	if name == "" {
		return "", nil
	}
	image, err := n.Containerd.GetImage(ctx, name)
	if err != nil {
		return "", unlessGone(err)
	}
	spec, err := image.Spec(ctx)
	return spec.Config.Labels[RecordLabel], unlessGone(err)
}

func unlessGone(err error) error {
	if errdefs.IsNotFound(err) {
		return nil
	}
	return err
}
