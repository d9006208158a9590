package platform

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"pgregory.net/rapid"

	"github.com/spes/spes/probes"
)

type pairs = map[string]string

func TestAPodIsNamedAfterItsFunctionOrWorkload(t *testing.T) {
	t.Setenv("NODE_NAME", "Node-1")
	for _, c := range []struct {
		pod, want           string
		labels, annotations pairs
	}{
		{"figlet-6d4b9c7f8-x2v4q", "figlet2", pairs{"faas_function": "figlet2", "pod-template-hash": "6d4b9c7f8"}, nil},
		{"hello-00002-deployment-5f6-x2v4q", "hello", pairs{"serving.knative.dev/service": "hello"}, nil},
		{"newdeploy-resize-x2v4q", "resize", pairs{"functionName": "resize"}, nil},
		{"nuclio-ocr-5f6-x2v4q", "ocr", pairs{"nuclio.io/function-name": "ocr"}, nil},
		{"db-2-11", "db-2", pairs{"statefulset.kubernetes.io/pod-name": "db-2-11"}, nil},
		{"logs-x2v4q", "logs", pairs{"pod-template-generation": "3"}, nil},
		{"report-29401200-x2v4q", "report", pairs{"batch.kubernetes.io/job-name": "report-29401200"}, nil},
		{"etcd-node-1", "etcd", nil, pairs{"kubernetes.io/config.source": "file"}},
		{"my-https", "my-https", nil, pairs{"kubernetes.io/config.source": "api"}},
	} {
		p := pod{Labels: c.labels, Annotations: c.annotations}
		p.Metadata.Name = c.pod
		if got := p.group("sandbox").Name; got != c.want {
			t.Errorf("the pod %s is named %q, want %q", c.pod, got, c.want)
		}
	}
}

func TestEveryPodOfADeploymentHasItsName(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		deployment := rapid.StringMatching(`[a-z][a-z0-9-]{0,55}[a-z0-9]`).Draw(t, "deployment")
		hash := rapid.StringMatching(`[bcdf2456789]{8,10}`).Draw(t, "hash")
		stem := deployment + "-" + hash + "-"
		p := pod{Labels: pairs{"pod-template-hash": hash}}
		p.Metadata.Name = stem[:min(len(stem), 58)] + rapid.StringMatching(`[bcdf2456789]{5}`).Draw(t, "letters")
		if kind, got := p.workload(); got != deployment || kind != "Deployment" {
			t.Fatalf("the pod %s is named %q", p.Metadata.Name, got)
		}
	})
}

func TestAPodWithoutACgroupOfItsOwnIsLeftAlone(t *testing.T) {
	for parent, own := range map[string]bool{
		"/kubepods/burstable/pod12-ab":              true,
		"/kubepods.slice/kubepods-pod12_ab.slice":   true,
		"/kubepods.slice/kubepods-besteffort.slice": false,
		"": false,
	} {
		var p pod
		p.Metadata.UID, p.Linux.CgroupParent = "12-ab", parent
		if group := p.group("sandbox"); group.SharedCgroup != own || (group.Problem == "") != own {
			t.Errorf("under %q: %+v", parent, group)
		}
	}
}

func TestOnlyABurstableWorkloadOfTheOperatorsOwnIsPatched(t *testing.T) {
	const burstable = "/kubepods.slice/kubepods-burstable.slice/kubepods-burstable-pod1.slice"
	deployed, ordinary := pairs{"pod-template-hash": "5f6"}, PodMember{Name: "fn", oomScore: 990}
	for _, c := range []struct {
		namespace, parent string
		labels            pairs
		member            PodMember
		says              string
	}{
		{"shop", burstable, deployed, ordinary, ""},
		{"shop", "/kubepods/pod1", deployed, ordinary, "Guaranteed"},
		{"shop", "/kubepods/besteffort/pod1", deployed, ordinary, "no memory request"},
		{"kube-system", burstable, deployed, ordinary, "critical"},
		{"shop", burstable, deployed, PodMember{Name: "fn", oomScore: nodeCriticalScore}, "critical"},
		{"shop'; id", burstable, deployed, ordinary, "its name"},
		{"shop", burstable, nil, ordinary, "its Pod is made from"},
		{"shop", burstable, pairs{"pod-template-hash": "5f6", "serving.knative.dev/revision": "1"}, ordinary, "Knative"},
	} {
		p := pod{Labels: c.labels}
		p.Metadata.Name, p.Metadata.Namespace, p.Linux.CgroupParent = "web-5f6-x2v4q", c.namespace, c.parent
		got := c.member.Describe(*p.owner(), 1000<<20)
		if said := got.Fixed + got.SetIn; !strings.Contains(said, c.says) || (said == "") != (c.says == "") {
			t.Errorf("%+v: %+v", c, got)
		}
		if c.member == ordinary && (got.LeastRequest != 10<<20 || got.MostRequest != 11<<20) {
			t.Errorf("a score of 990 gives %+v", got)
		}
	}
}

func TestADockerContainerIsNamedAfterItsFunctionOrService(t *testing.T) {
	compose := pairs{"com.docker.compose.project": "shop", "com.docker.compose.service": "web", "com.docker.compose.container-number": "2"}
	for _, c := range []struct {
		container, want string
		labels          pairs
	}{
		{"plain-1", "plain-1", nil},
		{"shop-web-2", "shop-web", compose},
		{"shop_web_2", "shop-web", compose},
		{"0123456789ab_shop-web-2", "shop-web", compose},
		{"front", "front", compose},
		{"web.1.x2v4q", "web", pairs{"com.docker.swarm.service.name": "web"}},
		{"wsk0_17_guest_hello", "guest_hello", nil},
	} {
		container := dockerContainer{Names: []string{"/" + c.container, "/other/link"}, Labels: c.labels}
		if got := container.group("id").Name; got != c.want {
			t.Errorf("the container %s is named %q, want %q", c.container, got, c.want)
		}
	}
}

func TestALabelAloneChoosesNoDaemonToAsk(t *testing.T) {
	const bundle = "com.docker/engine.bundle.path"
	id := strings.Repeat("0f", 32)
	for _, c := range []struct {
		platform                  Platform
		namespace, id, key, value string
		owned                     bool
	}{
		{kubernetes{}, "k8s.io", id, criKind, "sandbox", true},
		{kubernetes{}, "openfaas-fn", "f", criKind, "sandbox", false},
		{&docker{}, "moby-1000.1000", id, bundle, "/run/docker/containerd/" + id + ".1000.1000", true},
		{&docker{}, "plugins.moby", id, bundle, "/run/docker/plugins/" + id, false},
		{&docker{}, "default", id, bundle, "/run/docker/containerd/other", false},
		{&docker{}, "openfaas-fn", "f", bundle, "/run/docker/containerd/f", false},
	} {
		if c.platform.Owns(Container{Ref: probes.Ref{Namespace: c.namespace, ID: c.id}, Labels: pairs{c.key: c.value}}) != c.owned {
			t.Errorf("%+v", c)
		}
	}
}

func readRules(text string) (Rules, error) {
	var file struct{ Select Rules }
	if err := toml.Unmarshal([]byte(text), &file); err != nil {
		return nil, err
	}
	return file.Select, file.Select.Validate()
}

func TestTheFirstMatchingRuleStandsInForMissingLabels(t *testing.T) {
	rules, err := readRules(`select = [
		{name = "db", enable = false},
		{namespace = "team-*", labels = {"app.kubernetes.io/name" = "a*z"}, priority = -2, pin = true},
		{namespace = "docker", name = "wsk*", priority = "High", function = "actions"}]`)
	if err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		group Group
		want  string
	}{
		{Group{Scope: "team-a", Name: "db", Labels: pairs{"app.kubernetes.io/name": "az"}}, "false  "},
		{Group{Scope: "team-a", Name: "db2", Labels: pairs{"app.kubernetes.io/name": "a/z"}}, "true -2 "},
		{Group{Scope: "team-a", Name: "db2"}, "  "},
		{Group{Scope: "my-team-a", Labels: pairs{"app.kubernetes.io/name": "az"}}, "  "},
		{Group{Scope: "docker", Name: "hello", OwnName: "wsk0_1_hello"}, "true high actions"},
		{Group{Scope: "docker", Name: "wsk", Labels: pairs{"spes.enable": "no", "spes.priority": "1"}}, "no 1 actions"},
	} {
		labels := rules.Apply(c.group).Labels
		if got := labels["spes.enable"] + " " + labels["spes.priority"] + " " + labels["spes.name"]; got != c.want {
			t.Errorf("%+v got %q, want %q", c.group, got, c.want)
		}
	}
}

func TestABadRuleIsRefusedWithItsCause(t *testing.T) {
	for text, want := range map[string]string{
		`select = [{name = "a"}, {pin = true}]`:      "rule 2 must have a namespace",
		`select = [{name = "a", evict = "often"}]`:   `not "often"`,
		`select = [{name = "a", priority = "most"}]`: "low, normal, high",
	} {
		if _, err := readRules(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", text, err, want)
		}
	}
}

func TestADaemonIsFoundOnceUnderAllItsNames(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"first", "second"} {
		listener, err := net.Listen("unix", name)
		if err != nil {
			t.Fatal(err)
		}
		defer listener.Close()
	}
	if os.Symlink("first", "link") != nil || os.WriteFile("file", nil, 0o600) != nil {
		t.Fatal("cannot make the files")
	}
	candidates := []string{filepath.Join("no", "such"), "file", "link", "first", "second"}
	if got := newSockets(candidates, nil); !slices.Equal(got, []string{"link", "second"}) {
		t.Errorf("found %v", got)
	}
	if got := newSockets(candidates, []string{"first"}); !slices.Equal(got, []string{"second"}) {
		t.Errorf("with one known, found %v", got)
	}
}
