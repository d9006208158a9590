package agent

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/agent/internal/sizing"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/internal/words"
)

// Explain implements api.Viewer.
func (a *agent) Explain(name string) (api.Explanation, error) {
	node := a.host.memory()
	a.mu.Lock()
	defer a.mu.Unlock()
	a.refresh()
	f, err := a.find(name)
	if err != nil {
		return api.Explanation{}, err
	}
	described, next := a.describe(f, node, true)
	described.SuggestedRequestBytes = suggestedRequest(a.adviser(node, sizing.DefaultRatio)(f))
	explanation := api.Explanation{
		Function: described, Next: next, Rule: a.policy.Explain(f.ID),
		Links:  append(a.explainLinks(f, a.clock), slices.Concat(a.gossip.explain(f.Name), a.trials.explain(f.Name))...),
		Memory: explainMemory(described, f.size.noSwap), Estimate: explainEstimate(described.Estimate),
	}
	// The policy hears of calls, orders and labels only when it next decides.
	if f.thisSlot.Calls > 0 || f.loaded != (f.view.State == lifecycle.Warm) {
		since := a.clock.timeOf(a.calendar.slot).Format(time.TimeOnly)
		explanation.Rule = slices.Insert(explanation.Rule, 0, "This was the policy's view at "+since+", which a call, an order or a label may since have overruled.")
	}
	if f.view.Notes != "" {
		explanation.Notes = []string{f.view.Notes}
	}
	return explanation, nil
}

func (l *learner) explainLinks(f *function, clock clock) []string {
	sentences := []string{}
	for _, link := range l.heldLinks() {
		when := "within " + clock.span(1)
		if link.Lag > 0 {
			when = "about " + clock.span(link.Lag) + " later"
		}
		switch f.ID {
		case link.Follower:
			sentences = append(sentences, fmt.Sprintf("It follows %s %s, %.0f%% of the times that it is called, so a call there preloads it.",
				l.byID[link.Leader].Name, when, 100*link.Rate))
		case link.Leader:
			sentences = append(sentences, fmt.Sprintf("A call of it preloads %s, which is called %s.", l.byID[link.Follower].Name, when))
		}
	}
	return sentences
}

func explainMemory(f api.Function, noSwap string) []string {
	holder := "It holds"
	if f.Replicas > 1 {
		holder = fmt.Sprintf("Its %d replicas hold", f.Replicas)
	}
	sentences := []string{fmt.Sprintf("%s %s, and would hold %s with nothing paged out.", holder, words.Size(f.MemoryBytes), words.Size(f.WarmMemoryBytes))}
	add := func(known bool, sentence, otherwise string) {
		if known {
			sentences = append(sentences, sentence)
		} else if otherwise != "" {
			sentences = append(sentences, otherwise)
		}
	}
	add(noSwap != "", "Sleep frees little of that, because "+noSwap+".", "")
	add(f.WorkingSetBytes > 0, "Its working set, the memory that its calls need, is "+words.Size(f.WorkingSetBytes)+".",
		"Its working set, the memory that its calls need, is learned when it wakes.")
	add(f.SparedBytes > 0, "It keeps "+words.Size(f.SparedBytes)+" of that while it sleeps, or the swap disk would make its wake too slow. To free that too, raise wake_within.", "")
	span := func(seconds float64) string { return words.Span(time.Duration(seconds * float64(time.Second))) }
	add(f.WakeSeconds > 0, "A caller who finds it asleep waits "+span(f.WakeSeconds)+" for an answer, as measured.",
		"No caller's wait for a wake has been measured yet.")
	add(f.Answers > 0, "Over "+words.Count(f.Answers, "answer")+", awake or not, callers have waited "+span(f.WaitedSeconds/float64(max(1, f.Answers)))+" on average.", "")
	add(f.SuggestedRequestBytes > 0, "A memory request of "+words.Size(f.SuggestedRequestBytes)+" would do; spes requests says why.", "")
	return sentences
}

func explainEstimate(e *api.Estimate) []string {
	if e == nil {
		return nil
	}
	sentences := []string{fmt.Sprintf("It would have saved %s of its %s on average, and %s of %s would have waited for a wake.",
		words.Size(e.FreedBytes), words.Size(e.WarmBytes), words.Number(e.ColdStarts), words.Count(e.Calls, "call"))}
	var times []string
	for _, at := range e.LastWaits {
		times = append(times, at.Format(time.Stamp))
	}
	if times != nil {
		sentences = append(sentences, "The latest that would have waited came at about: "+strings.Join(times, ", ")+".")
	}
	return sentences
}

// WhyUnmanaged covers the names that Explain does not know. It asks containerd, so the page does not offer it.
func (a *agent) WhyUnmanaged(ctx context.Context, name string) string {
	a.mu.Lock()
	_, err := a.find(name)
	a.mu.Unlock()
	if errors.Is(err, errAmbiguous) {
		return ""
	}
	return a.fleet.WhyUnmanaged(ctx, name)
}
