package lifecycle

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/containerd/errdefs"

	"github.com/spes/spes/agent/internal/labels"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/internal/stopping"
	"github.com/spes/spes/probes"
)

// The wait before a platform that could not answer is asked again doubles between these.
const firstReview, longestReview = time.Second, 5 * time.Minute

// discovery turns one containerd's reports into instances, and into news for them.
type discovery struct {
	*Manager
	*source
	ctx context.Context
}

func (d discovery) Listed(all map[probes.Ref]map[string]string) {
	if !d.review(all) {
		d.askReview()
	}
	d.mu.Lock()
	wasAway := d.connection != nil
	d.connection = nil
	for ref, i := range d.instances {
		if _, listed := all[ref]; wasAway || !listed {
			i.notice(probes.Event{})
		}
	}
	managed := len(d.instances)
	d.mu.Unlock()
	if wasAway {
		d.Log.Info("connected to containerd", "socket", d.client.Socket, "containers", managed)
	}
}

// review looks at every container, and tells whether each could be described.
func (d discovery) review(all map[probes.Ref]map[string]string) bool {
	d.mislabelled.keep(all)
	var failure error
	for ref, containerLabels := range all {
		if d.deliver(probes.Event{Ref: ref}) {
			continue
		}
		if _, err := d.consider(ref, containerLabels); err != nil {
			failure = err
		}
	}
	if failure != nil && d.ctx.Err() == nil {
		d.Log.Warn("some containers are left alone until their platform answers", "error", failure)
	}
	return failure == nil
}

// reviewOnRequest covers the changes of which containerd says nothing. It returns when ctx ends.
func (d discovery) reviewOnRequest() {
	var retry <-chan time.Time
	for wait := firstReview; ; {
		select {
		case <-d.ctx.Done():
			return
		case <-d.reviewDue:
		case <-retry:
		}
		// A containerd that is away is listed when it is back.
		if all, err := d.client.List(d.ctx); err != nil || d.review(all) {
			retry, wait = nil, firstReview
		} else {
			retry, wait = time.After(wait), min(2*wait, longestReview)
		}
	}
}

func (d discovery) Changed(event probes.Event) {
	if event.Exec || d.deliver(event) {
		return
	}
	containerLabels, err := d.client.Labels(d.ctx, event.Ref)
	if err == nil {
		news := event
		news.Ref, err = d.consider(event.Ref, containerLabels)
		d.deliver(news)
	}
	if errdefs.IsNotFound(err) {
		d.mislabelled.note(event.Ref, nil)
	} else if err != nil {
		d.askReview()
	}
}

func (d discovery) deliver(event probes.Event) bool {
	d.mu.Lock()
	defer d.mu.Unlock()
	i := d.instances[event.Ref]
	if i != nil {
		i.notice(event)
	}
	return i != nil
}

func (d discovery) Lost(err error) {
	d.mu.Lock()
	first := d.connection == nil || errors.Is(d.connection, errNotYetConnected)
	d.connection = err
	d.mu.Unlock()
	if first {
		d.Log.Warn("containerd cannot be reached; retrying, and evicting nothing meanwhile", "error", err)
	}
}

// consider also takes on a container that is stopped and no longer selected.
func (d discovery) consider(ref probes.Ref, containerLabels map[string]string) (anchor probes.Ref, err error) {
	group, err := d.describe(d.ctx, d.source, ref, containerLabels)
	stopped, doubt := d.stops(d.client).Verify(d.ctx, ref, containerLabels)
	if !errors.Is(doubt, stopping.ErrForeign) {
		err = cmp.Or(err, doubt)
	}
	if stopped || err == nil && labels.Selected(group) {
		d.mu.Lock()
		defer d.mu.Unlock()
		if d.instances[ref] == nil {
			d.add(d.ctx, d.source, ref, group)
		}
	}
	return probes.Ref{Namespace: ref.Namespace, ID: cmp.Or(group.Anchor, ref.ID)}, err
}

// describe asks the container's platform, applies the rules, and notes any label that is a slip.
// A container that is gone has an empty group.
func (m *Manager) describe(ctx context.Context, from *source, ref probes.Ref, containerLabels map[string]string) (platform.Group, error) {
	group, err := m.platforms.Group(ctx, platform.Container{Ref: ref, Labels: containerLabels, Containerd: from.client})
	if err != nil && !errdefs.IsNotFound(err) {
		return group, err
	}
	if group.Anchor == ref.ID {
		group = m.rules.Load().Apply(group)
	}
	slips := labelSlips(group)
	if _, err := m.stops(from.client).Verify(ctx, ref, containerLabels); errors.Is(err, stopping.ErrForeign) {
		slips = append(slips, foreignRecord(ref))
	}
	for _, slip := range from.mislabelled.note(ref, slips) {
		m.Log.Warn(slip)
	}
	return group, nil
}
