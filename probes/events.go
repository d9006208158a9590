package probes

import (
	"context"
	"fmt"
	"time"

	"github.com/containerd/containerd/api/events"
	coreevents "github.com/containerd/containerd/v2/core/events"
	"github.com/containerd/typeurl/v2"
)

const (
	// relistEvery catches whatever the event stream missed.
	relistEvery = 5 * time.Minute
	// The wait before another try at an absent containerd doubles between these.
	firstRetry, longestRetry = 100 * time.Millisecond, 5 * time.Second
	// namespaceUpdate tells of new labels on a namespace, which bear on all its containers.
	namespaceUpdate = "/namespaces/update"
)

// Event says that a container is worth another look.
type Event struct {
	Ref
	// StartedPID is set when a task was started, and Exec when a process is about to join one.
	StartedPID int
	Exec       bool
}

// Follower receives what containerd reports, from one goroutine.
type Follower interface {
	// Listed gives the labels of every container, on each connection and now and then.
	Listed(map[Ref]map[string]string)
	Changed(Event)
	// Lost reports each failed connection.
	Lost(error)
}

// Follow reports to follower until ctx ends, through any number of containerd's restarts.
func (c *Containerd) Follow(ctx context.Context, follower Follower) {
	for wait := firstRetry; ; wait = min(2*wait, longestRetry) {
		began := time.Now()
		err := c.followOnce(ctx, follower)
		if ctx.Err() != nil {
			return
		}
		follower.Lost(err)
		if time.Since(began) > longestRetry {
			wait = firstRetry
		}
		select {
		case <-ctx.Done():
			return
		case <-time.After(wait):
		}
	}
}

func (c *Containerd) followOnce(ctx context.Context, follower Follower) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	// Events are not replayed, so subscribe first and then list.
	envelopes, failed := c.Subscribe(ctx, `topic~="^/tasks/"`, `topic~="^/containers/"`, `topic=="`+namespaceUpdate+`"`)
	relist := time.NewTimer(0)
	defer relist.Stop()
	for {
		select {
		case <-relist.C:
			all, err := c.List(ctx)
			if err != nil {
				return err
			}
			follower.Listed(all)
			relist.Reset(relistEvery)
		case envelope := <-envelopes:
			if envelope.Topic == namespaceUpdate {
				relist.Reset(0)
			} else if event := decodeEvent(envelope); event.ID != "" {
				follower.Changed(event)
			}
		case err := <-failed:
			if err == nil {
				return fmt.Errorf("containerd at %s closed its event stream", c.Socket)
			}
			return fmt.Errorf("containerd at %s: %w", c.Socket, err)
		}
	}
}

func decodeEvent(envelope *coreevents.Envelope) Event {
	event := Event{Ref: Ref{Namespace: envelope.Namespace}}
	payload, _ := typeurl.UnmarshalAny(envelope.Event)
	switch payload := payload.(type) {
	case *events.TaskStart:
		event.ID, event.StartedPID = payload.ContainerID, int(payload.Pid)
	case *events.TaskExecAdded:
		event.ID, event.Exec = payload.ContainerID, true
	// An exec's start and end change nothing about its task.
	case *events.TaskExecStarted:
	case *events.TaskExit:
		if payload.ID == payload.ContainerID {
			event.ID = payload.ContainerID
		}
	case interface{ GetContainerID() string }:
		event.ID = payload.GetContainerID()
	case interface{ GetID() string }:
		event.ID = payload.GetID()
	}
	return event
}
