package labels

import (
	"strings"
	"testing"

	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/probes"
)

func groupOf(t *testing.T, namespace string, labels map[string]string) platform.Group {
	group, err := platform.ByLabels().Group(t.Context(), platform.Container{Ref: probes.Ref{Namespace: namespace, ID: "f"}, Labels: labels})
	if err != nil {
		t.Fatal(err)
	}
	return group
}

func TestSelection(t *testing.T) {
	for _, c := range []struct {
		namespace, enable string
		selected          bool
	}{{"openfaas-fn", "", true}, {"openfaas-fn", "False", false}, {"openfaas-fn", "flase", false}, {"default", "", false}, {"default", " TRUE ", true}} {
		if Selected(groupOf(t, c.namespace, map[string]string{"spes.enable": c.enable})) != c.selected {
			t.Errorf("%+v", c)
		}
	}
}

func TestLabelsAndAnnotationsAreRead(t *testing.T) {
	const annotation = "com.openfaas.annotations."
	got := Parse(groupOf(t, "openfaas-fn", map[string]string{
		annotation + "topic": "cron-function", annotation + "spes.app": "shop", "spes.evict": "Stop", "spes.priority": "100", "spes.pin": "no", "spes.ready": ":81/up",
	}))
	if want := (Labels{Function: "openfaas-fn/f", App: "shop", Trigger: "timer", Priority: maxPriority, Evict: DepthStop, Ready: ":81/up"}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	for _, key := range []string{"spes.evict", "spes.pin", "spes.priority", "spes.ready"} {
		if Parse(groupOf(t, "default", map[string]string{key: "maybe"})).Problem == "" {
			t.Errorf("%s=maybe was taken", key)
		}
	}
}

func TestANameHasNoControlCharactersAndStaysInItsNamespace(t *testing.T) {
	for _, key := range []string{"spes.name", "nerdctl/name"} {
		if got := Parse(groupOf(t, "default", map[string]string{key: "other/\x1b[2Ja\nb"})).Function; got != "default/other/[2Jab" {
			t.Errorf("%s: got %q", key, got)
		}
	}
}

func TestSlipsAreNamed(t *testing.T) {
	for key, want := range map[string]string{
		"spes.pinned": "did you mean spes.pin?", "SPES.enable": "did you mean spes.enable?", "spes.timeout": "the labels are",
		"spes.enable": "write true or false", "spes.pin": "", "spes.stopped": "", "other": "",
	} {
		if got := strings.Join(Unknown(map[string]string{key: "ture"}), ""); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", key, got, want)
		}
	}
}
