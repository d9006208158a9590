// Package config owns the agent's settings: their defaults, the TOML file, the flags that
// override it, and what counts as valid.
package config

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"slices"
	"strings"
	"time"

	"github.com/spes/spes/agent/internal/paging"
	"github.com/spes/spes/agent/internal/platform"
	"github.com/spes/spes/agent/lifecycle"
	"github.com/spes/spes/agent/policy/catalog"
	"github.com/spes/spes/cluster"
	"github.com/spes/spes/internal/nearest"
)

// Config is every setting. docs/configuration.md gives the trade-off of each.
type Config struct {
	// Containerd is empty for every one that is found.
	Containerd string     `toml:"containerd"`
	StateDir   string     `toml:"state_dir"`
	Socket     string     `toml:"socket"`
	Listen     string     `toml:"listen"`
	LogLevel   slog.Level `toml:"log_level"`

	Slot    Duration `toml:"slot"`
	History int      `toml:"history_slots"`
	Policy  string   `toml:"policy"`
	DryRun  bool     `toml:"dry_run"`

	StopAfter    int      `toml:"stop_after_slots"`
	StopTimeout  Duration `toml:"stop_timeout"`
	StartTimeout Duration `toml:"start_timeout"`

	MemoryBudget  Size `toml:"memory_budget"`
	MemoryReserve Size `toml:"memory_reserve"`
	KeepWarm      bool `toml:"keep_warm"`
	// WakeWithin is zero for a time that follows each function's start.
	WakeWithin Duration `toml:"wake_within"`
	pagingSettings

	Select platform.Rules  `toml:"select"`
	Ignore Ignore          `toml:"ignore"`
	Faasd  lifecycle.Faasd `toml:"faasd"` // accepted, and without effect
	Gossip Gossip          `toml:"gossip"`
	// Each policy has a table of its own.
	catalog.Settings
}

// pagingSettings has a name of its own, since catalog.Settings is embedded too.
type pagingSettings = paging.Settings

// Paging returns the settings of paging.
func (c Config) Paging() paging.Settings { return c.pagingSettings }

// Validate reports the first bad setting of a policy. Source.Load checks all the others too.
func (c Config) Validate() error { return c.Settings.Validate() }

// Gossip is off unless Bind or Join is set.
type Gossip struct {
	NodeName  string   `toml:"node_name"`
	Bind      string   `toml:"bind"`
	Advertise string   `toml:"advertise"`
	KeyFile   string   `toml:"key_file"`
	Join      []string `toml:"join"`
}

// On tells whether the node takes part in a cluster.
func (g Gossip) On() bool { return g.Bind != "" || len(g.Join) > 0 }

// Node returns the settings as the cluster takes them.
func (g Gossip) Node(slot time.Duration, log *slog.Logger) cluster.Config {
	return cluster.Config{
		Name: g.NodeName, Bind: cmp.Or(g.Bind, "0.0.0.0"), Advertise: g.Advertise,
		KeyFile: g.KeyFile, Seeds: g.Join, Slot: slot, Log: log,
	}
}

// Defaults returns the settings of an agent with no file and no flags.
func Defaults() Config {
	return Config{
		StateDir: "/var/lib/spes",
		Socket:   "/run/spes/spes.sock",
		Listen:   "127.0.0.1:9737",

		Slot:    Duration{time.Minute},
		History: 14 * 1440,
		Policy:  "spes",

		StopTimeout:  Duration{10 * time.Second},
		StartTimeout: Duration{30 * time.Second},

		MemoryReserve:  Size{share: 0.05},
		pagingSettings: paging.Defaults(),

		Settings: catalog.Defaults(),
	}
}

// Policies returns the policies' settings for this node's slots.
func (c Config) Policies() catalog.Settings {
	settings := c.Settings
	settings.Slot, settings.HistorySlots = c.Slot.Duration, c.History
	return settings
}

const (
	shortestSlot, longestSlot = 10 * time.Millisecond, time.Hour
	longestHistory            = 90 * 1440
	longestTimeout            = 10 * time.Minute
	// longestSocket is the room in struct sockaddr_un.
	longestSocket = 107
)

func meantPolicy(typed string) string {
	if meant := nearest.Name(typed, catalog.Names()); meant != "" {
		return fmt.Sprintf("; did you mean %q?", meant)
	}
	return ""
}

// validate reports the first bad setting. The text begins with its dotted key and a colon.
func (c Config) validate() error {
	_, _, listenErr := net.SplitHostPort(c.Listen)
	for _, check := range []struct {
		bad       bool
		key, want string
	}{
		{c.StateDir == "", "state_dir", "the path of a directory"},
		{c.Socket == "" || len(c.Socket) > longestSocket, "socket", fmt.Sprintf("a path of at most %d bytes", longestSocket)},
		{c.Listen != "" && listenErr != nil, "listen", `HOST:PORT such as "127.0.0.1:9737", or "" for no HTTP`},
		{c.Slot.Duration < shortestSlot || c.Slot.Duration > longestSlot, "slot", "between 10ms and 1h"},
		{c.History < 60 || c.History > longestHistory, "history_slots", fmt.Sprintf("between 60 and %d", longestHistory)},
		{!slices.Contains(catalog.Names(), c.Policy), "policy", "one of " + strings.Join(catalog.Names(), ", ") + fmt.Sprintf(", not %.60q", c.Policy) + meantPolicy(c.Policy)},
		{c.StopAfter < 0 || c.StopAfter > longestHistory, "stop_after_slots", fmt.Sprintf("between 1 and %d, or 0 for no automatic stop", longestHistory)},
		{c.StopTimeout.Duration <= 0 || c.StopTimeout.Duration > longestTimeout, "stop_timeout", "above zero and at most 10m"},
		{c.StartTimeout.Duration <= 0 || c.StartTimeout.Duration > longestTimeout, "start_timeout", "above zero and at most 10m"},
		{c.WakeWithin.Duration < 0 || c.WakeWithin.Duration > longestTimeout, "wake_within", `at most 10m, or "0s" to go by each function's start`},
	} {
		if check.bad {
			return errors.New(check.key + ": must be " + check.want)
		}
	}
	return cmp.Or(c.Ignore.validate(), c.Select.Validate(), c.Paging().Validate(), c.Policies().Validate())
}
