package platform

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"sync"

	"github.com/containerd/errdefs"
)

const (
	dockerSocket   = "/run/docker.sock"
	dockerIDLength = 64
)

// docker asks dockerd, which keeps names and labels to itself.
//
// systemd starts a stopped dockerd for whoever connects to its socket. So answers are kept, and
// only a container that is new, which shows that dockerd runs, leads to a connection.
type docker struct {
	client *http.Client
	// answered tells Announce that dockerd runs.
	answered chan struct{}

	mu    sync.Mutex // guards known
	known map[string]dockerContainer
}

// dockerContainer is the part of `docker ps` that matters here.
type dockerContainer struct {
	// Names has its own name, and any that a legacy link gives it below another's.
	Names  []string
	Labels map[string]string
}

func newDocker(socket string) *docker {
	dial := func(ctx context.Context, _, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, "unix", socket)
	}
	return &docker{
		client:   &http.Client{Transport: &http.Transport{DialContext: dial, DisableKeepAlives: true}},
		answered: make(chan struct{}, 1), known: map[string]dockerContainer{},
	}
}

func (*docker) Owns(c Container) bool {
	// An image can have the label, and cannot know the random id that dockerd puts in it.
	bundled := len(c.ID) == dockerIDLength && strings.Contains(c.Labels["com.docker/engine.bundle.path"], c.ID)
	// Docker's plugins have the label too, and are no containers to its API.
	return c.Namespace == "moby" || bundled && !strings.HasPrefix(c.Namespace, "plugins.")
}

func (d *docker) Group(ctx context.Context, c Container) (Group, error) {
	d.mu.Lock()
	container, known := d.known[c.ID]
	d.mu.Unlock()
	if !known {
		var err error
		if container, err = d.lookUp(ctx, c.ID); err != nil {
			return Group{}, err
		}
		select {
		case d.answered <- struct{}{}:
		default:
		}
	}
	return container.group(c.ID), nil
}

// lookUp asks for a list of one, since an inspection would wait for a start to end.
func (d *docker) lookUp(ctx context.Context, id string) (dockerContainer, error) {
	response, err := d.get(ctx, "/containers/json?all=true&filters="+url.QueryEscape(fmt.Sprintf(`{"id":[%q]}`, id)))
	if err != nil {
		return dockerContainer{}, err
	}
	defer response.Body.Close()
	var found []dockerContainer
	if err := json.NewDecoder(response.Body).Decode(&found); err != nil {
		return dockerContainer{}, fmt.Errorf("read dockerd's answer: %w", err)
	}
	if len(found) != 1 {
		return dockerContainer{}, fmt.Errorf("dockerd does not know the container %s: %w", id, errdefs.ErrNotFound)
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.known[id] = found[0]
	return found[0], nil
}

// get names no version of the API, so that every dockerd answers in its own.
func (d *docker) get(ctx context.Context, path string) (*http.Response, error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://docker"+path, nil)
	if err != nil {
		return nil, err
	}
	response, err := d.client.Do(request)
	if err != nil {
		return nil, fmt.Errorf("ask dockerd: %w", err)
	}
	if response.StatusCode == http.StatusOK {
		return response, nil
	}
	response.Body.Close()
	return nil, fmt.Errorf("ask dockerd for %s: %s", path, response.Status)
}

// Announce follows dockerd's events: a rename is the one change that containerd does not see.
func (d *docker) Announce(ctx context.Context, changed func()) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-d.answered:
			d.followEvents(ctx, changed)
		}
	}
}

func (d *docker) followEvents(ctx context.Context, changed func()) {
	response, err := d.get(ctx, "/events?filters="+url.QueryEscape(`{"type":["container"],"event":["rename","destroy"]}`))
	if err != nil {
		return
	}
	defer response.Body.Close()
	// Whatever happened before the stream began is unknown.
	d.mu.Lock()
	clear(d.known)
	d.mu.Unlock()
	changed()
	for events := json.NewDecoder(response.Body); ; {
		var event struct {
			Action string
			Actor  struct{ ID string }
		}
		if events.Decode(&event) != nil {
			break
		}
		d.mu.Lock()
		delete(d.known, event.Actor.ID)
		d.mu.Unlock()
		if event.Action == "rename" {
			changed()
		}
	}
	// An answer from the dockerd that has just gone is no sign of a new one.
	select {
	case <-d.answered:
	default:
	}
}

// openWhiskName matches wskINVOKER_COUNTER_NAMESPACE_ACTION.
var openWhiskName = regexp.MustCompile(`^wsk[^_]*_\d+_(.+)$`)

func (c dockerContainer) group(id string) Group {
	labels, own := c.Labels, id
	for _, name := range c.Names {
		if strings.LastIndex(name, "/") == 0 {
			own = name[1:]
		}
	}
	project, service := labels["com.docker.compose.project"], labels["com.docker.compose.service"]
	workload := openWhiskName.ReplaceAllString(own, "$1")
	// Compose numbers the replicas of a service, unless container_name names its only one.
	for _, joint := range []string{"-", "_"} {
		if strings.HasSuffix(own, project+joint+service+joint+labels["com.docker.compose.container-number"]) && service != "" {
			workload = project + "-" + service
		}
	}
	return Group{
		Anchor: id, Scope: "docker", OwnName: own, Labels: labels, App: project, Trigger: "http", Deployed: true,
		Name:   cmp.Or(functionLabel(labels), labels["com.docker.swarm.service.name"], workload),
		NoStop: "dockerd takes a stopped task for a container that has exited, and removes its network",
	}
}
