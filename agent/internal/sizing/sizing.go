// Package sizing works out memory requests for Kubernetes. It has no I/O and no clock.
//
// The scheduler fills a node until the requests add up to its memory. So a pod should request what it
// holds, on average, at the node's busiest times:
//
//	request = (asleep + share awake at those times × (awake − asleep)) × 5/4
//
// Two bounds raise that. The ratio limits the harm when the future is busier than the past, and swap
// must have room for what the request leaves out.
package sizing

import (
	"fmt"
	"math"

	"github.com/spes/spes/internal/words"
)

const (
	// DefaultRatio is how many times its request a pod may hold with nothing paged out.
	DefaultRatio = 4
	// FewestSlots is a day of the usual slots, since most traffic has a daily peak.
	FewestSlots = 1440
	headroom    = 1.25
	// A patch restarts the pods, so it must gain at least this share of the request.
	leastGain = 0.1
	mebibyte  = 1 << 20
)

// Node is in bytes.
type Node struct {
	// Allocatable is the part of RAM that pods may have, and UsableSwap the part of Swap that the agent will fill.
	RAM, Allocatable, Swap, UsableSwap int64
	// Sleepers is what the present functions would have in swap if all slept.
	Sleepers int64
}

// Pod is one replica of a workload.
type Pod struct {
	Namespace, Kind, Workload string
	// Fixed says why its request must stay as it is, or is empty. SetIn names what holds the request, where
	// a controller would undo a patch.
	Fixed, SetIn string
	// Autoscaler names one that is known to go by its memory.
	Autoscaler string
	// Container is the one that holds most: Share of the pod's memory. Only it is patched, since another may
	// be injected or an init container, and so not in the workload's list.
	Container string
	Share     float64
	// Its present request lies between these two, which are equal where the kubelet tells it.
	LeastRequest, MostRequest int64
	// Limit is zero for none.
	Limit int64
	// LimitedSwap is set where the kubelet grants it swap in proportion to its request.
	LimitedSwap bool
}

// Use is what one replica holds, in bytes: with nothing paged out, and on average while awake and while asleep.
type Use struct {
	Warm, Awake, Asleep int64
	// NoSleep says why it does not sleep, or would free little.
	NoSleep string
	Demand
}

// Advice is a request with its reason, or else a refusal. Each of those follows "because".
type Advice struct {
	Request         int64
	Reason, Refusal string
}

// Advise returns the request for a pod's largest container.
func Advise(node Node, pod Pod, use Use, ratio float64) Advice {
	if why := refusal(node, pod, use); why != "" {
		return Advice{Refusal: why}
	}
	warm, asleep := float64(use.Warm), float64(min(use.Asleep, use.Warm))
	awake := min(max(float64(use.Awake), asleep), warm)
	need := min(warm, (asleep+use.AwakeShare*(awake-asleep))*headroom)
	ofContainer := func(bytes float64) int64 {
		return int64(math.Ceil(min(bytes, math.MaxInt64/2)*pod.Share/mebibyte)) * mebibyte
	}
	reason := fmt.Sprintf("a pod holds %s asleep and %s awake. At the busiest times %d of %s are awake together, and this one must count on %.0f%% of those times. With a quarter to spare that makes %s",
		words.Size(int64(asleep)), words.Size(int64(awake)), use.Together, words.Count(use.Functions, "function"), 100*use.AwakeShare, words.Size(int64(need)))

	// On a node full of such pods, all that passes their requests is in swap.
	forSwap := bound{warm / (1 + float64(node.UsableSwap)/float64(node.Allocatable)), "the node's swap could not hold a node full of such sleepers"}
	if share := (warm - asleep) * float64(node.RAM) / float64(node.Swap); pod.LimitedSwap && share > forSwap.bytes {
		forSwap = bound{share, "its share of swap under LimitedSwap could not hold the sleeper"}
	}
	forRatio := bound{warm / ratio, fmt.Sprintf("its %s with nothing paged out would be over %g times the request (--ratio)", words.Size(use.Warm), ratio)}
	tightest := forRatio
	if forSwap.bytes > forRatio.bytes {
		tightest = forSwap
	}
	if tightest.bytes > need {
		need, reason = tightest.bytes, fmt.Sprintf("%s. But below %s, %s", reason, words.Size(int64(tightest.bytes)), tightest.below)
	}
	request := ofContainer(need)
	if pod.Share < 1 {
		reason += fmt.Sprintf(". This container holds %.0f%% of the pod's memory, and the others keep their requests", 100*pod.Share)
	}
	switch {
	case float64(request) > (1-leastGain)*float64(pod.MostRequest):
		return Advice{Refusal: fmt.Sprintf("it needs %s, and requests no more than %s: %s", words.Size(request), words.Size(pod.MostRequest), reason)}
	case pod.SetIn != "":
		return Advice{Request: request, Reason: reason, Refusal: fmt.Sprintf("a patch would not last; request %s in %s", words.Size(request), pod.SetIn)}
	}
	return Advice{Request: request, Reason: reason}
}

// bound is a least request, and what would go wrong below it.
type bound struct {
	bytes float64
	below string
}

func refusal(node Node, pod Pod, use Use) string {
	switch {
	case pod.Fixed != "":
		return pod.Fixed
	case use.NoSleep != "":
		return "sleep frees little of its memory: " + use.NoSleep
	case node.UsableSwap == 0 || node.Sleepers > node.UsableSwap:
		return fmt.Sprintf("the node's swap could not hold its sleepers: they need %s, and it has room for %s", words.Size(node.Sleepers), words.Size(node.UsableSwap))
	case use.Awake == 0 || use.Asleep == 0:
		return "there is too little history: it has yet to be measured both asleep and after a wake"
	case use.Slots < FewestSlots:
		return fmt.Sprintf("there is too little history: %s of the %s slots that it takes to see a daily peak", words.Number(use.Slots), words.Number(FewestSlots))
	}
	return ""
}
