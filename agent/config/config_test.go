package config

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"
	"golang.org/x/text/encoding/unicode"
)

func load(t *testing.T, text string, args ...string) (Config, error) {
	t.Helper()
	path := filepath.Join(t.TempDir(), "config.toml")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	source := BindAll(flags)
	if err := flags.Parse(append(args, "--config", path)); err != nil {
		t.Fatal(err)
	}
	return source.Load()
}

func TestErrorsNameTheKeyAndLine(t *testing.T) {
	for text, want := range map[string]string{
		"\nslots = \"1m\"":                            "line 2: unknown key slots",
		"[spes]\n\nprewarn = 2":                       "line 3: unknown key spes.prewarn",
		"[gosip]\nbind = \"a\"":                       "line 1: unknown key gosip",
		"# why\nslot = \"soon\"":                      "line 2: slot: ",
		"# why\nslot = 60":                            "line 2: slot: ",
		"slot = 1m":                                   "line 1: slot: ",
		"\n\nslot = \"0s\"":                           "line 3: slot: must be between",
		"\ndry_run = \"yes\"":                         "line 2: dry_run: ",
		"policy = \"best\"":                           "line 1: policy: must be one of",
		"[spes]\nprewarm = -1":                        "line 2: spes.prewarm: ",
		"[ignore]\nports = [70000]":                   "line 2: ignore.ports: ",
		"[ignore]\nsources = [\n\"192.0.2.0/33\",\n]": "line 3: ignore.sources: ",
		"memory_budget = \"150%\"":                    "line 1: memory_budget: ",
		"memory_budget = 512":                         "line 1: memory_budget: ",
		"memory_budget = 0.5":                         "line 1: memory_budget: ",
		"slot = \"1m\"\nslot = \"2m\"":                "line 2: slot: ",
		"s\x00l\x00":                                  "not text",
		strings.Repeat("#", 2<<20):                    "larger than",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), "config.toml") {
			t.Errorf("%.40q: got %v, want %q", text, err, want)
		}
	}
}

func TestErrorsSayWhatToWrite(t *testing.T) {
	for text, want := range map[string]string{
		"[ignore]\nports = [8081]\n\ndry_run = true":      "line 4: unknown key ignore.dry_run; dry_run belongs to no table, so move the line above [ignore]",
		"[[select]]\nname = \"a\"\n[spes]\nslot = \"1s\"": "move the line above [[select]]",
		"key_file = \"k\"":                         "move the line under [gossip]",
		"dry-run = true":                           "did you mean dry_run?",
		"stop_after = 5":                           "did you mean stop_after_slots?",
		"[gosip]\nbind = \"a\"":                    "did you mean gossip?",
		"[ignore]\ndryrun = true":                  "did you mean dry_run, above the first table?",
		"[[select]]\nnamspace = \"a\"":             "did you mean namespace?",
		"[ignore]\nzzzzzzzz = 1":                   "the keys here are paths, ports, sources, user_agents",
		"policy = forecast":                        `write policy = "forecast"`,
		"policy: forecast # YAML":                  `write policy = "forecast"`,
		"policy = “forecast”":                      `write policy = "forecast"`,
		"policy = \"forcast\"":                     `did you mean "forecast"?`,
		"polcy = forecast":                         "did you mean policy?",
		"dry_run = \"true\"":                       "must be true or false, without quotes; write dry_run = true",
		"dry_run = True":                           "write dry_run = true",
		"keep_warm = no":                           "write keep_warm = false",
		"override_swap_limit = \"yes\"":            "write override_swap_limit = true",
		"history_slots = \"1440\"":                 "write history_slots = 1440",
		"history_slots = 1.5":                      "must be a whole number",
		"slot = 1m":                                `write slot = "1m"`,
		"slot = 1d":                                `is not a duration such as`,
		"wake_within = \"-1s\"":                    "wake_within: must be at most 10m",
		"memory_budget = 2GiB":                     `write memory_budget = "2GiB"`,
		"listen = 9737":                            `must be HOST:PORT such as`,
		"listen = 127.0.0.1:9737":                  `write listen = "127.0.0.1:9737"`,
		"[ignore]\nports = 8081":                   "write ports = [8081]",
		"[ignore]\nports = [\"80\", \"81\"]":       "write ports = [80, 81]",
		"[ignore]\nports = [\n\"http\",\n]":        "line 3: ignore.ports: must be a list in square brackets, each item a whole number",
		"[gossip]\njoin = a, b":                    `write join = ["a", "b"]`,
		"gossip = true":                            "write [gossip] on a line of its own",
		"[[select]]\nname = \"a\"\npin = \"true\"": "line 3: select.pin: must be true or false, without quotes; write pin = true",
		"[[select]]\nlabels = \"a=b\"":             `{ "key" = "value" }`,
		"[[select]]\nlabels = { tier = 1 }":        `{ "key" = "value" }`,
		"[[select]]\npin = true":                   "must have a namespace, a name or labels",
		"[[select]]\nname = \"caf\xe9\"":           "line 2: it is in another encoding",
		"policy\u00a0= \"fixed\"":                  "only plain spaces",
		"[ignore]\npaths = [\"health\"]":           `line 2: ignore.paths: "health" must be a path`,
		"[ignore]\npaths = [\"/up?deep=1\"]":       "no host or query",
		"[ignore]\nuser_agents = [\"*Robot*\"]":    "begins with a letter and has no *",
		"[ignore]\nuser_agents = [\"\"]":           "begins with a letter",
		"[ignore]\nuser_agent = [\"Robot\"]":       "did you mean user_agents?",
		"; a comment":                              "a comment after #",
		"slot = \"1m\"\nslot = \"2m\"":             "keep one of the two",
	} {
		if _, err := load(t, text); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "struct") {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func TestSizesInKubernetesUnits(t *testing.T) {
	c, err := load(t, "memory_budget = \"2Gi\"\nmemory_reserve = \"512Mi\"")
	if err != nil || c.MemoryBudget.Of(0) != 2<<30 || c.MemoryReserve.Of(0) != 512<<20 {
		t.Errorf("%+v, %v", c, err)
	}
}

func TestKeysOfPagingAndOfTheFirstRelease(t *testing.T) {
	c, err := load(t, "override_swap_limit = true\nswap_writes_per_day = \"1GiB\"\n[faasd]\ncni_config = \"a\"\ncni_plugins = [\"b\"]")
	if err != nil || !c.Paging().OverrideSwapLimit || c.Paging().SwapWritesPerDay != 1<<30 || c.StopAfter != 0 {
		t.Errorf("%+v, %v", c, err)
	}
}

func TestFlagsWin(t *testing.T) {
	c, err := load(t, "slot = \"5s\"\npolicy = \"fixed\"\nlisten = \":1\"\nmemory_budget = \"25%\"\nmemory_reserve = 1073741824\ngossip.join = [\"a\"]",
		"--slot=2s", "--listen=", "--join=b", "--join=c")
	if err != nil || c.Slot.Duration != 2*time.Second || c.Policy != "fixed" || c.Listen != "" || !reflect.DeepEqual(c.Gossip.Join, []string{"b", "c"}) ||
		c.MemoryBudget.Of(4<<30) != 1<<30 || c.MemoryReserve.Of(0) != 1<<30 {
		t.Errorf("%+v, %v", c, err)
	}
	if _, err := load(t, "slot = \"5s\"", "--slot=0"); err == nil || !strings.HasPrefix(err.Error(), "--slot: ") {
		t.Errorf("got %v, want the flag named", err)
	}
}

func TestFilesAsEditorsSaveThem(t *testing.T) {
	const clean = "slot = \"5s\"\n[ignore]\nsources = [\"192.0.2.7\"]\n"
	want, _ := load(t, clean)
	utf16, _ := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)
	for _, text := range []string{"\ufeff" + clean, utf16, strings.ReplaceAll(clean, "\n", "\r\n"), strings.ToUpper(clean), "# caf\xe9\n" + clean} {
		if got, err := load(t, text); err != nil || !reflect.DeepEqual(got, want) || got.Slot.Duration != 5*time.Second {
			t.Errorf("%q: %+v, %v", text, got, err)
		}
	}
}

// The example shows each default behind a bare #, and its prose behind "# ".
func TestExampleHoldsTheDefaults(t *testing.T) {
	example, err := os.ReadFile("../../systemd/config.toml")
	if err != nil {
		t.Fatal(err)
	}
	if got, err := load(t, string(example)+"dry_run = true\n"); err != nil || !got.DryRun {
		t.Errorf("a line added at the end: %v", err)
	}
	uncommented := regexp.MustCompile(`(?m)^#([\w[])`).ReplaceAllString(string(example), "$1")
	got, err := load(t, uncommented)
	if len(got.Select) != 1 {
		t.Errorf("the example rule gave %+v", got.Select)
	}
	got.Ignore, got.Gossip.Join, got.Select = Ignore{}, nil, nil
	if err != nil || !reflect.DeepEqual(got, Defaults()) || len(parse([]byte(uncommented)).entries) < 20 {
		t.Errorf("%+v, %v", got, err)
	}
}
