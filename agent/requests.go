package agent

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/internal/words"
	"github.com/spes/spes/state/history"
)

// peakLife is how many slots a look at the whole history serves for, unless spes requests asks.
const peakLife = 60

// workloadAdvice is the advice for one workload of a function.
type workloadAdvice struct {
	pod sizing.Pod
	sizing.Advice
}

// adviser gives each function's advice, from the sizes as they were last measured.
func (a *agent) adviser(memory paging.NodeMemory, ratio float64) func(*function) []workloadAdvice {
	node := sizing.Node{RAM: memory.Total, Swap: memory.SwapFree + memory.SwapUsed, UsableSwap: memory.UsableSwap()}
	for f := range a.functions() {
		if len(f.instances) > 0 && !f.pinned() {
			node.Sleepers += max(0, f.WarmBytes-f.AsleepBytes)
		}
	}
	return func(f *function) (all []workloadAdvice) {
		for _, i := range f.instances {
			pod, allocatable, isPod := i.Pod(memory.Total)
			if !isPod {
				continue
			}
			// In a rollout, the pod with the smaller request is the newer.
			same := slices.IndexFunc(all, func(w workloadAdvice) bool { return w.pod.Kind == pod.Kind && w.pod.Workload == pod.Workload })
			if same < 0 {
				all, same = append(all, workloadAdvice{}), len(all)
			} else if all[same].pod.Container != "" && (pod.Container == "" || all[same].pod.MostRequest <= pod.MostRequest) {
				continue
			}
			node.Allocatable, pod.LimitedSwap = allocatable, pod.LimitedSwap && !a.config.OverrideSwapLimit
			all[same] = workloadAdvice{pod, sizing.Advise(node, pod, a.useOf(f), ratio)}
		}
		return all
	}
}

// suggestedRequest is the largest that spes requests advises for a function's workloads, or zero.
func suggestedRequest(all []workloadAdvice) (bytes int64) {
	for _, advice := range all {
		bytes = max(bytes, advice.Request)
	}
	return bytes
}

func (a *agent) useOf(f *function) sizing.Use {
	if a.peak == nil || !a.peak.Counts(f.ID) || max(a.calendar.slot-a.peakSlot, a.peakSlot-a.calendar.slot) >= peakLife {
		weights := map[history.ID]int64{}
		for other := range a.functions() {
			if len(other.instances) > 0 {
				weights[other.ID] = max(1, cmp.Or(other.WorkingSetBytes, other.WarmBytes)-other.AsleepBytes)
			}
		}
		a.peak, a.peakSlot = sizing.NewPeak(weights), a.calendar.slot
		a.recorder.frames(a.calendar.slot-history.Slot(a.config.History), a.calendar.slot, a.peak.Observe)
	}
	noSleep, _ := f.refusals(false)
	if a.config.DryRun {
		noSleep = "this is a dry run"
	}
	demand, replicas := a.peak.Of(f.ID, f.Since), int64(len(f.instances))
	// Streams and long jobs keep it awake with no call to show for that.
	demand.AwakeShare = max(demand.AwakeShare, float64(f.size.busySlots)/float64(max(1, f.size.slots)))
	sampled := cmp.Or(f.size.lastReplicas, replicas)
	awake := max(f.WorkingSetBytes/sampled, f.size.workingSet)
	return sizing.Use{
		Warm: max(f.WarmBytes/replicas, f.size.mostWarm, awake), Awake: awake, Asleep: f.AsleepBytes / sampled,
		NoSleep: cmp.Or(noSleep, f.size.noSwap), Demand: demand,
	}
}

// Requests advises on every managed workload. A ratio of zero is the default.
func (a *agent) Requests(ratio float64) (api.Requests, error) {
	const mostRatio = 100
	if ratio = cmp.Or(ratio, sizing.DefaultRatio); !(ratio >= 1 && ratio <= mostRatio) {
		return api.Requests{}, fmt.Errorf("the ratio must be from 1 to %d", mostRatio)
	}
	memory := a.host.memory()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.refresh()
	a.measureAll()
	a.peak = nil
	advise, report := a.adviser(memory, ratio), api.Requests{Ratio: ratio}
	for _, name := range slices.Sorted(maps.Keys(a.byName)) {
		for _, advice := range advise(a.byName[name]) {
			report.Workloads = append(report.Workloads, advice.describe(name))
		}
	}
	if report.Workloads == nil {
		return report, errors.New("memory requests are for Kubernetes, and the agent manages no pod on this node")
	}
	report.Warnings = []string{
		"These figures are from this node alone. For a workload that also runs on others, take the largest.",
		"The agent cannot see a HorizontalPodAutoscaler. One that goes by memory utilisation divides by the request, and so adds replicas after a patch. Look with: kubectl get hpa,vpa --all-namespaces",
		"A patch restarts the pods, and a new pod holds all its memory until it first sleeps. So apply them one at a time.",
	}
	return report, nil
}

func (w workloadAdvice) describe(function string) api.WorkloadRequest {
	pod := w.pod
	described := api.WorkloadRequest{
		Function: function, Namespace: pod.Namespace, Kind: pod.Kind, Name: pod.Workload, Container: pod.Container,
		RequestBytes: w.Request, LimitBytes: pod.Limit, Reason: w.Reason, Refusal: w.Refusal,
	}
	if pod.LeastRequest == pod.MostRequest {
		described.PresentRequestBytes = pod.MostRequest
	} else if w.Request > pod.LeastRequest {
		described.Warnings = append(described.Warnings, "This kubelet does not tell the present request, which may be under "+words.Size(w.Request)+" already. If so, leave it.")
	}
	if pod.Autoscaler != "" && w.Request > 0 {
		described.Warnings = append(described.Warnings, "It is scaled by "+pod.Autoscaler+", which takes a sleeper's memory for all that it needs. Have that leave memory alone.")
	}
	if w.Refusal == "" {
		spec := fmt.Sprintf(`"spec":{"template":{"spec":{"containers":[{"name":%q,"resources":{"requests":{"memory":"%dMi"}}}]}}}`, pod.Container, w.Request>>20)
		described.Patch = fmt.Appendf(nil, `{"apiVersion":"apps/v1","kind":%q,"metadata":{"name":%q,"namespace":%q},%s}`, pod.Kind, pod.Workload, pod.Namespace, spec)
		described.Command = fmt.Sprintf("kubectl patch --namespace %s %s/%s --patch '{%s}'", pod.Namespace, strings.ToLower(pod.Kind), pod.Workload, spec)
	}
	return described
}
