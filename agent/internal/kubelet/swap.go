package kubelet

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path"
	"strings"

	"github.com/spf13/pflag"
	"go.yaml.in/yaml/v3"
)

// SwapMend says what to set before the kubelet will start on a node with swap. It is empty if nothing is needed.
func (k Kubelet) SwapMend() string {
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	flags.ParseErrorsAllowlist.UnknownFlags = true
	flags.SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		return pflag.NormalizedName(strings.ReplaceAll(name, "_", "-"))
	})
	refuses, config, dropIns := flags.Bool("fail-swap-on", true, ""), flags.String("config", "", ""), flags.String("config-dir", "", "")
	if err := flags.Parse(k.args); err != nil {
		return fmt.Sprintf("correct its flags (%v)", err)
	}
	// A flag outranks every file.
	decider := ""
	if !flags.Changed("fail-swap-on") {
		files := k.configFiles(*config, *dropIns)
		for _, file := range files {
			var settings struct {
				FailSwapOn *bool `yaml:"failSwapOn"`
			}
			text, err := fs.ReadFile(k.root, file)
			// kubeadm writes the file only when the node joins.
			if err := cmp.Or(err, yaml.Unmarshal(text, &settings)); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return fmt.Sprintf("make /%s readable (%v), with failSwapOn: false in it", file, err)
			} else if settings.FailSwapOn != nil {
				*refuses, decider = *settings.FailSwapOn, file
			}
			decider = cmp.Or(decider, file)
		}
	}
	switch {
	case !*refuses:
		return ""
	case decider != "":
		return "set failSwapOn: false in /" + decider
	}
	return "give it the flag --fail-swap-on=false, and restart it"
}

// configFiles returns paths in root, in the order in which each overrides those before it.
func (k Kubelet) configFiles(config, dropIns string) (files []string) {
	inRoot := func(name string) string {
		if !path.IsAbs(name) {
			name = path.Join(k.dir, name)
		}
		return strings.TrimPrefix(path.Clean(name), "/")
	}
	if config != "" {
		files = append(files, inRoot(config))
	}
	if dropIns != "" {
		_ = fs.WalkDir(k.root, inRoot(dropIns), func(file string, entry fs.DirEntry, err error) error {
			if err == nil && !entry.IsDir() && path.Ext(file) == ".conf" {
				files = append(files, file)
			}
			return nil
		})
	}
	return files
}
