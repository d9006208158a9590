package platform

import (
	"cmp"
	"context"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"regexp"
	"strings"
)

// Where containerd's CRI plugin keeps what the kubelet told it.
const (
	criNamespace    = "k8s.io"
	criKind         = "io.cri-containerd.kind"
	criSandboxID    = "io.kubernetes.cri.sandbox-id"
	criPodExtension = "io.cri-containerd.sandbox.metadata"
)

// knativePorts are the queue-proxy's own: its admin port, and the two that are scraped.
var knativePorts = []uint16{8022, 9090, 9091}

type kubernetes struct{}

// pod is the part of CRI's PodSandboxConfig that matters here.
type pod struct {
	Metadata            struct{ Name, Namespace, UID string }
	Labels, Annotations map[string]string
	Linux               struct {
		CgroupParent string `json:"cgroup_parent"`
	}
}

// Owns believes the label only where CRI sets it. Elsewhere it may be an image's.
func (kubernetes) Owns(c Container) bool {
	return c.Namespace == criNamespace && c.Labels[criKind] != ""
}

func (kubernetes) Group(ctx context.Context, c Container) (Group, error) {
	record, err := c.Containerd.ContainerService().Get(c.Context(ctx), c.ID)
	if err != nil {
		return Group{}, err
	}
	if c.Labels[criKind] != "sandbox" {
		var spec struct{ Annotations map[string]string }
		if record.Spec != nil {
			err = json.Unmarshal(record.Spec.GetValue(), &spec)
		}
		return Group{Anchor: spec.Annotations[criSandboxID]}, err
	}
	var stored struct{ Metadata struct{ Config pod } }
	extension := record.Extensions[criPodExtension]
	if extension == nil {
		return Group{}, fmt.Errorf("the sandbox %s does not describe its pod", c.ID)
	}
	if err := json.Unmarshal(extension.GetValue(), &stored); err != nil {
		return Group{}, fmt.Errorf("read the pod of the sandbox %s: %w", c.ID, err)
	}
	return stored.Metadata.Config.group(c.ID), nil
}

func (p pod) group(sandbox string) Group {
	labels := map[string]string{}
	maps.Copy(labels, p.Annotations)
	maps.Copy(labels, p.Labels)
	owner := p.owner()
	group := Group{
		Anchor: sandbox, SharedCgroup: true, Scope: p.Metadata.Namespace, OwnName: p.Metadata.Name,
		Name: cmp.Or(functionLabel(p.Labels), owner.Workload), Pod: owner,
		Labels: labels, Trigger: topicTrigger(p.Annotations["topic"]), Deployed: true, Probed: true,
		NoStop: "the kubelet takes a stopped container for a crashed one, and restarts it",
	}
	if p.Labels["serving.knative.dev/revision"] != "" {
		group.OwnPorts = knativePorts
	}
	// With the systemd driver, a slice's name has underscores for the dashes of the UID.
	if !strings.Contains(strings.ReplaceAll(p.Linux.CgroupParent, "_", "-"), "pod"+p.Metadata.UID) {
		group.SharedCgroup = false
		group.Problem = "its pod has no cgroup of its own; set cgroupsPerQOS in the kubelet's configuration"
	}
	return group
}

// functionLabel reads the function's name as OpenFaaS, Knative, Fission and Nuclio give it.
func functionLabel(labels map[string]string) string {
	return cmp.Or(labels["faas_function"], labels["serving.knative.dev/service"], labels["functionName"], labels["nuclio.io/function-name"])
}

var (
	ordinal      = regexp.MustCompile(`-\d+$`)
	scheduleTime = regexp.MustCompile(`-\d{8,}$`)
)

// workload takes from a pod's name what its controller added, since CRI does not tell the owner.
func (p pod) workload() (kind, name string) {
	const randomLetters = 5
	name = p.Metadata.Name
	stem := name[:max(0, len(name)-randomLetters)]
	hash := cmp.Or(p.Labels["pod-template-hash"], p.Labels["rollouts-pod-template-hash"])
	job := cmp.Or(p.Labels["batch.kubernetes.io/job-name"], p.Labels["job-name"])
	switch {
	case p.isStatic():
		host, _ := os.Hostname()
		return "Pod", strings.TrimSuffix(name, "-"+strings.ToLower(cmp.Or(os.Getenv("NODE_NAME"), host)))
	case hash != "":
		// A name that would be too long loses the end of what comes before the random letters.
		added := "-" + hash + "-"
		for !strings.HasSuffix(stem, added) {
			added = added[:len(added)-1]
		}
		if kind = "Deployment"; p.Labels["pod-template-hash"] == "" {
			kind = "Rollout"
		}
		return kind, cmp.Or(strings.TrimSuffix(stem, added), name)
	case job != "":
		return "Job", scheduleTime.ReplaceAllString(job, "")
	case p.Labels["statefulset.kubernetes.io/pod-name"] != "":
		return "StatefulSet", ordinal.ReplaceAllString(name, "")
	case p.Labels["pod-template-generation"] != "":
		return "DaemonSet", cmp.Or(strings.TrimSuffix(stem, "-"), name)
	default:
		return "Pod", name
	}
}

func (p pod) isStatic() bool {
	source := p.Annotations["kubernetes.io/config.source"]
	return source == "file" || source == "http"
}
