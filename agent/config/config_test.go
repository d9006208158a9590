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
	uncommented := regexp.MustCompile(`(?m)^#(\w)`).ReplaceAllString(string(example), "$1")
	got, err := load(t, uncommented)
	got.Ignore, got.Gossip.Join = Ignore{}, nil
	if err != nil || !reflect.DeepEqual(got, Defaults()) || len(keyLines([]byte(uncommented))) < 20 {
		t.Errorf("%+v, %v", got, err)
	}
}
