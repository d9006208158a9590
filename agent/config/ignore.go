package config

import (
	"fmt"
	"regexp"
	"slices"

	"github.com/spes/spes/probes"
)

// Ignore names the traffic that is no call.
type Ignore struct {
	Sources    []Network `toml:"sources"`
	Ports      []uint16  `toml:"ports"`
	Paths      []string  `toml:"paths"`
	UserAgents []string  `toml:"user_agents"`
}

// Rules returns the ignored traffic as the probes take it.
func (i Ignore) Rules() probes.Ignore {
	rules := probes.Ignore{Ports: i.Ports, Paths: i.Paths, UserAgents: i.UserAgents}
	for _, source := range i.Sources {
		rules.Sources = append(rules.Sources, source.Prefix)
	}
	return rules
}

// Both are printable ASCII. A path has no space, ? or #, and only its end may be a *.
var (
	pathRule  = regexp.MustCompile(`^/[!"$-)+->@-~]*\*?$`)
	agentRule = regexp.MustCompile(`^[A-Za-z][ -)+-~]*$`)
)

func (i Ignore) validate() error {
	if len(i.Sources) > probes.MaxIgnored {
		return fmt.Errorf("ignore.sources: must be at most %d networks", probes.MaxIgnored)
	}
	if len(i.Ports) > probes.MaxIgnored || slices.Contains(i.Ports, 0) {
		return fmt.Errorf("ignore.ports: must be at most %d ports, each from 1 to 65535", probes.MaxIgnored)
	}
	for _, list := range []struct {
		key   string
		rules []string
		form  *regexp.Regexp
		want  string
	}{
		{"ignore.paths", i.Paths, pathRule, `a path as it is sent, with no host or query, such as "/health" or "/status/*"`},
		{"ignore.user_agents", i.UserAgents, agentRule, `a part of a user agent that begins with a letter and has no *, such as "UptimeRobot"`},
	} {
		if len(list.rules) > probes.MaxIgnored {
			return fmt.Errorf("%s: must be at most %d rules", list.key, probes.MaxIgnored)
		}
		for _, rule := range list.rules {
			if len(rule) > probes.LongestRule || !list.form.MatchString(rule) {
				return fmt.Errorf("%s: %.80q must be %s, in at most %d ASCII characters", list.key, rule, list.want, probes.LongestRule)
			}
		}
	}
	return nil
}
