package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
	"github.com/spes/spes/probes"
)

func TestAnAgentFindsEveryContainerdAndSelectsByRule(t *testing.T) {
	t.Parallel()
	w, other := newWorld(t, byHand), newWorld(t, byHand)
	// The rig's /run is its own, and every other test names its socket.
	offer := func(node *rig.Node, socket string) {
		w.must(errors.Join(os.MkdirAll(filepath.Dir(socket), 0o700), os.Symlink(node.Socket, socket)))
		t.Cleanup(func() { os.Remove(socket) })
	}
	var err error
	w.agent, err = (&rig.Node{Dir: w.node.Dir}).NewAgent(byHand)
	w.must(errors.Join(err, w.agent.Start()))
	w.awaitWarning(api.WarnContainerd, true)

	offer(w.node, "/run/k3s/containerd/containerd.sock")
	offer(w.node, "/run/containerd/containerd.sock")
	first := w.create(rig.Spec{Name: "twin"})
	w.awaitWarning(api.WarnContainerd, false)
	second, unlabelled := other.create(rig.Spec{Name: "twin"}), other.create(rig.Spec{Name: "ruled", Unlabelled: true})
	offer(other.node, "/run/k0s/containerd.sock")
	w.await(first, "two replicas", func(s api.Function) bool { return s.Replicas == 2 })
	w.spes("evict", first.String())
	before := w.status(first).Invocations
	w.get(first, "/")
	w.get(second, "/")
	w.await(first, "both calls, once each", func(s api.Function) bool { return s.Invocations == before+2 && s.Replicas == 2 })

	_, err = w.agent.Function(unlabelled.String())
	w.must(expect(err != nil, "a container with no label left alone", err))
	_, err = w.agent.Command("explain", "ruled")
	w.contains(fmt.Sprint(err), "fn/ruled is not managed, because it has no label spes.enable=true")
	reload := func(settings string) {
		w.must(errors.Join(w.agent.Configure(byHand+settings), w.agent.Signal(syscall.SIGHUP)))
	}
	reload(`select = [{namespace = "fn", name = "rule*", app = "chosen"}]`)
	w.await(unlabelled, "the rule's app", func(s api.Function) bool { return s.App == "chosen" && s.State == "warm" })

	w.stop(first)
	w.stop(unlabelled)
	w.crashAgent()
	w.contains(w.spes("release"), "Started 3 ")
	for _, f := range []*rig.Function{first, second, unlabelled} {
		w.get(f, "/")
	}

	w.must(w.agent.Start())
	w.awaitState(unlabelled, "warm")
	reload("")
	w.eventually(func() error {
		status, err := w.agent.Status(w.Context())
		return errors.Join(err, expect(len(status.Functions) == 1, "only the labelled function", status.Functions))
	})
}

func TestEveryNamespaceOfFaasdIsFaasds(t *testing.T) {
	w := start(t, eager)
	// containerd 1.6 wants a namespace in which to publish the events.
	namespaces, ctx := w.node.Client.NamespaceService(), probes.Ref{Namespace: "default"}.Context(t.Context())
	w.must(namespaces.Create(ctx, "dev", labels("openfaas", "1")))
	w.must(namespaces.Create(ctx, "staging", nil))
	annotated := func(namespace, name, depth string) *rig.Function {
		return w.create(rig.Spec{Name: name, Namespace: namespace, Network: rig.Faasd, Labels: labels("com.openfaas.annotations.spes.evict", depth)})
	}
	later, kept, sleeper := annotated("staging", "later", "auto"), annotated("dev", "kept", "never"), annotated("dev", "sleeper", "stop")
	w.awaitState(sleeper, "hibernated")
	w.contains(w.spes("explain", sleeper.String()), "faasd forwards")
	w.refused("never", "evict", kept.String())

	_, err := w.agent.Function(later.String())
	w.must(expect(err != nil, "a namespace with no label left alone", err))
	w.must(namespaces.SetLabel(ctx, "staging", "openfaas", "true"))
	w.awaitState(later, "hibernated")
}

func TestTheFirstAnswerKnowsEveryFunction(t *testing.T) {
	const functions = 12
	t.Parallel()
	w := newWorld(t, byHand)
	w.createMany("f", functions)
	for range 3 {
		w.must(w.agent.Start())
		status, err := w.agent.Status(w.Context())
		w.must(err)
		present := slices.DeleteFunc(status.Functions, func(f api.Function) bool { return f.Replicas == 0 })
		w.must(expect(len(present) == functions, "every function", len(present)))
		w.crashAgent()
	}
}
