//go:build platforms

package platforms

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/spes/spes/agent/api"
	"github.com/spes/spes/internal/rig"
)

// TestDockerComposeApplication runs the application in shop twice: as the project shop, and unmanaged as twin.
func TestDockerComposeApplication(t *testing.T) {
	w := startDocker(t, scratch(t), "docker-26", false)
	w.shop("shop", "up", "--detach", "--wait")
	w.checksAreNoCallsDownstream()
	w.shop("twin", "up", "--detach", "--wait")
	w.jobsAreCalls()
	w.shop("twin", "kill")
	w.monitorIsExplained()
	w.unseenCheckIsExplained()
	for _, service := range []string{"web", "db", "redis", "broker", "rq", "celery"} {
		w.equal(w.inspect("shop-"+service+"-1", "{{.State.Health.Status}} {{.RestartCount}}"), "healthy 0", "the health of "+service)
	}
}

func (w dockerWorld) shop(project string, args ...string) {
	w.Helper()
	file, err := filepath.Abs("shop/compose.yaml")
	w.must(err)
	variables := filepath.Join(w.TempDir(), "env")
	w.must(os.WriteFile(variables, fmt.Appendf(nil, "MANAGED=%t", project == "shop"), 0o600))
	w.text(w.Compose(append([]string{"--project-name", project, "--file", file, "--env-file", variables}, args...)...))
}

func (w dockerWorld) webOf(project string) string {
	return "http://" + w.inspect(project+"-web-1", "{{range .NetworkSettings.Networks}}{{.IPAddress}}{{end}}") + ":8080"
}

// allSleepThrough checks that none of the shop's services is called or woken for a while.
func (w dockerWorld) allSleepThrough(period time.Duration, services ...string) {
	w.Helper()
	before := map[string]api.Function{}
	for _, service := range services {
		before[service] = w.hibernated("docker/shop-" + service)
	}
	time.Sleep(period)
	for service, was := range before {
		f := w.await(was.ID, "listed", func(api.Function) bool { return true })
		w.must(want(f.State == "hibernated" && f.Invocations == was.Invocations, fmt.Sprintf("%s asleep with %d calls", service, was.Invocations), f))
		w.Logf("%s holds %.1f of %.1f MiB, after %d calls", service, float64(f.MemoryBytes)/(1<<20), float64(f.WarmMemoryBytes)/(1<<20), f.Invocations)
	}
}

func (w dockerWorld) checksAreNoCallsDownstream() {
	// Celery's first heartbeats count, until their pace is known.
	w.hibernated("docker/shop-celery")
	time.Sleep(15 * time.Second)
	w.allSleepThrough(30*time.Second, "web", "db", "redis", "rq", "celery")
	// Celery asks its broker for work every second.
	w.suggestedRule("docker/shop-broker", "docker/shop-celery")
}

func (w dockerWorld) jobsAreCalls() {
	const jobs = 6
	workers := []string{"docker/shop-rq", "docker/shop-celery"}
	var done []string
	for job := range jobs {
		var before []api.Function
		for _, id := range workers {
			before = append(before, w.hibernated(id))
		}
		database := w.hibernated("docker/shop-db").Invocations
		for _, project := range []string{"shop", "twin"} {
			w.equal(w.text(post(fmt.Sprint(w.webOf(project), "/order/", job))()), "taken", "the answer")
		}
		for _, was := range before {
			f := w.await(was.ID, "asleep after its job", func(f api.Function) bool { return f.State == "hibernated" && f.Invocations > was.Invocations })
			w.must(want(f.ColdStarts > was.ColdStarts && strings.HasPrefix(f.WokenBy, "a job from"), was.ID+" woken by its job", f))
			w.Logf("job %d was %d calls of %s, whose working set is %.1f MiB", job, f.Invocations-was.Invocations, was.ID, float64(f.WorkingSetBytes)/(1<<20))
		}
		w.await("docker/shop-db", "called by the jobs", func(f api.Function) bool { return f.Invocations > database })
		done = append(done, fmt.Sprintf("celery-%d rq-%[1]d", job))
	}
	for _, project := range []string{"shop", "twin"} {
		w.eventually(func() error {
			got := w.text(post(w.webOf(project) + "/done")())
			return want(got == strings.Join(done, " "), "each job of "+project+" done once", got)
		})
	}
	for _, id := range workers {
		f := w.hibernated(id)
		w.must(want(f.WorkingSetBytes > 0, "a working set for "+id, f))
	}
}

var ignoreRule = regexp.MustCompile(`set (ignore\.\w+ = \["[^"]*"\])`)

// suggestedRule waits until explain names what keeps a function awake, and returns the setting that it gives.
func (w dockerWorld) suggestedRule(id, caller string) (rule string) {
	w.Helper()
	w.eventually(func() error {
		said := w.text(w.agent.Command("explain", id))
		if found := ignoreRule.FindStringSubmatch(said); found != nil {
			rule = found[1]
		}
		return want(rule != "" && strings.Contains(said, caller), caller+" and a setting", said)
	})
	return rule
}

func (w dockerWorld) reload(settings string) {
	w.must(w.agent.Configure(eager + settings))
	w.must(w.agent.Signal(syscall.SIGHUP))
}

func (w dockerWorld) monitorIsExplained() {
	web, client := w.webOf("shop"), new(rig.Node).HTTP(false)
	ctx, stop := context.WithCancel(w.Context())
	var monitor sync.WaitGroup
	defer monitor.Wait()
	defer stop()
	monitor.Go(func() {
		for ; ctx.Err() == nil; time.Sleep(500 * time.Millisecond) {
			request, _ := http.NewRequest(http.MethodGet, web+"/", nil)
			request.Header.Set("User-Agent", "Uptime-Kuma/1.23.16")
			response, err := client.Do(request)
			if err != nil {
				w.Errorf("the monitor: %v", err)
				return
			}
			if page, _ := io.ReadAll(response.Body); response.Body.Close() != nil || string(page) != "welcome" {
				w.Errorf("the monitor got %q", page)
			}
		}
	})
	w.reload(w.suggestedRule("docker/shop-web", "Uptime-Kuma"))
	w.allSleepThrough(5*time.Second, "web")
	before := w.hibernated("docker/shop-web")
	response, err := client.Get(web + "/")
	w.must(err)
	w.must(response.Body.Close())
	w.await(before.ID, "woken by a visitor to the same page", func(f api.Function) bool {
		return f.Invocations == before.Invocations+1 && f.ColdStarts == before.ColdStarts+1
	})
}

func (w dockerWorld) unseenCheckIsExplained() {
	w.shop("shop", "--profile", "later", "up", "--detach", "--wait", "stranger")
	w.reload(w.suggestedRule("docker/shop-db", "docker/shop-stranger"))
	w.allSleepThrough(5*time.Second, "db")
}
