package platform

import (
	"context"
	"encoding/json"
	"fmt"
	"regexp"
	"strings"

	"github.com/opencontainers/runtime-spec/specs-go"

	"github.com/spes/spes/agent/internal/kubelet"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/probes"
)

const (
	criContainerName = "io.kubernetes.cri.container-name"
	criSandboxUID    = "io.kubernetes.pod.uid"
	// nodeCriticalScore is the oom_score_adj of a Guaranteed pod, and of one with the priority system-node-critical.
	nodeCriticalScore = -997
)

var (
	// objectName is what the API server allows, and so is safe in a command.
	objectName = regexp.MustCompile(`^[a-z0-9][a-z0-9.-]*$`)
	// ContainerID finds the id in the name of a container's cgroup, with either driver.
	ContainerID = regexp.MustCompile(`[0-9a-f]{64}`)
	// Injected sidecars are in no workload's template.
	injected = map[string]bool{"istio-proxy": true, "linkerd-proxy": true, "queue-proxy": true, "daprd": true, "vault-agent": true}
)

// owner describes the workload that made a pod, as far as the pod shows it.
func (p pod) owner() *sizing.Pod {
	owner := &sizing.Pod{Namespace: p.Metadata.Namespace}
	owner.Kind, owner.Workload = p.workload()
	switch {
	case p.Labels["serving.knative.dev/revision"] != "":
		owner.SetIn = "its Knative Service"
	case functionLabel(p.Labels) != "":
		owner.SetIn = "the function's own definition, from which its platform makes the Deployment"
	case owner.Kind != "Deployment" && owner.Kind != "StatefulSet" && owner.Kind != "DaemonSet":
		owner.SetIn = "the manifest that its " + owner.Kind + " is made from"
	}
	if p.Annotations["vpaObservedContainers"] != "" || p.Annotations["vpaUpdates"] != "" {
		owner.Autoscaler = "a VerticalPodAutoscaler"
	} else if p.Annotations["autoscaling.knative.dev/metric"] == "memory" {
		owner.Autoscaler = "Knative's autoscaler"
	}
	switch class := p.Linux.CgroupParent; {
	case !objectName.MatchString(owner.Namespace) || !objectName.MatchString(owner.Workload):
		owner.Fixed = "its name is not one that Kubernetes gives"
	case owner.Namespace == "kube-system" || p.isStatic():
		owner.Fixed = "it is a critical pod: a static one, or one in kube-system"
	case strings.Contains(class, "besteffort"):
		owner.Fixed = "it has no memory request to lower"
	case !strings.Contains(class, "burstable"):
		owner.Fixed = "it is Guaranteed, and with a lower request would be evicted sooner"
	}
	return owner
}

// PodMember is one of a pod's containers.
type PodMember struct {
	Name string
	// Limit is zero for none. Request is what the kubelet has on record, if RequestKnown.
	Limit, Request int64
	RequestKnown   bool
	oomScore       int
}

// ReadMember returns a PodMember with no name for the sandbox, and for a sidecar that is known to be injected.
// Process nodePID has the node's mounts.
func ReadMember(ctx context.Context, client *probes.Containerd, id string, nodePID int) (PodMember, error) {
	ctx, cancel := context.WithTimeout(probes.Ref{Namespace: criNamespace}.Context(ctx), patience)
	defer cancel()
	record, err := client.ContainerService().Get(ctx, id)
	var spec specs.Spec
	if err == nil && record.Spec != nil {
		err = json.Unmarshal(record.Spec.GetValue(), &spec)
	}
	member, uid := PodMember{Name: spec.Annotations[criContainerName]}, record.Labels[criSandboxUID]
	if err != nil || !objectName.MatchString(member.Name) || injected[member.Name] || spec.Process == nil || spec.Linux == nil {
		return PodMember{}, err
	}
	if score := spec.Process.OOMScoreAdj; score != nil {
		member.oomScore = *score
	}
	if r := spec.Linux.Resources; r != nil && r.Memory != nil && r.Memory.Limit != nil {
		member.Limit = max(0, *r.Memory.Limit)
	}
	// The kubelet makes each container's termination log below its own root.
	for _, mount := range spec.Mounts {
		if root, _, found := strings.Cut(mount.Source, "/pods/"+uid+"/containers/"); found {
			member.Request, member.RequestKnown = kubelet.MemoryRequest(fmt.Sprintf("/proc/%d/root%s", nodePID, root), uid, member.Name)
		}
	}
	return member, nil
}

// Describe adds the container to its pod, on a node with so much RAM.
func (m PodMember) Describe(pod sizing.Pod, ram int64) sizing.Pod {
	pod.Container, pod.Limit, pod.LeastRequest, pod.MostRequest = m.Name, m.Limit, m.Request, m.Request
	if !m.RequestKnown {
		// The kubelet takes a point off 1,000 for each thousandth of RAM that is requested, and at least one.
		thousandths := int64(1000 - m.oomScore)
		if pod.MostRequest = (thousandths + 1) * ram / 1000; thousandths > 1 {
			pod.LeastRequest = thousandths * ram / 1000
		}
		if m.Limit > 0 {
			pod.MostRequest = min(pod.MostRequest, m.Limit)
		}
	}
	switch {
	case pod.Fixed != "":
	case m.Name == "":
		pod.Fixed = "none of its own containers is running"
	case m.oomScore <= nodeCriticalScore:
		pod.Fixed = "it is a critical pod"
	}
	return pod
}
