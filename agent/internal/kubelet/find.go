// Package kubelet reads how the node's kubelet is set up, with no help from the API server.
package kubelet

import (
	"cmp"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"regexp"
	"strings"

	"github.com/prometheus/procfs"
)

// Kubelet is one that runs, or that systemd will start.
type Kubelet struct {
	// Name tells an operator which one it is.
	Name string
	args []string
	// root holds its files, and dir is its working directory there.
	root fs.FS
	dir  string
}

// Find returns the kubelets that run as programs of their own. Without one it asks systemd: the node
// may be booting, or the kubelet failing already. k3s and MicroK8s build theirs in, and allow swap.
func Find() (found []Kubelet) {
	processes, _ := procfs.AllProcs()
	ownPIDs, _ := os.Readlink("/proc/self/ns/pid")
	for _, process := range processes {
		if name, _ := process.Comm(); name != "kubelet" {
			continue
		}
		// Any user, and any container, can give a program that name.
		status, err := process.NewStatus()
		pids, _ := os.Readlink(fmt.Sprintf("/proc/%d/ns/pid", process.PID))
		command, _ := process.CmdLine()
		if err == nil && status.UIDs[0] == 0 && pids == ownPIDs && len(command) > 0 {
			dir, _ := process.Cwd()
			found = append(found, Kubelet{fmt.Sprintf("the kubelet (process %d)", process.PID), command[1:], os.DirFS(fmt.Sprintf("/proc/%d/root", process.PID)), dir})
		}
	}
	if found != nil {
		return found
	}
	unit, _ := exec.Command("systemctl", "show", "kubelet.service",
		"--property=ExecStart,Environment,EnvironmentFiles,WorkingDirectory,UnitFileState,ActiveState").Output()
	return ofUnit(string(unit), os.DirFS("/"))
}

var (
	commandLine = regexp.MustCompile(`argv\[\]=(.*?) ; ignore_errors=`)
	// systemctl quotes a whole assignment, and a file only its value.
	shownAssignment = regexp.MustCompile(`"[^"]*"|\S+`)
	fileAssignment  = regexp.MustCompile(`(?m)^[ \t]*\w+=(?:"[^"]*"|'[^']*'|(?:\\\n|.)*)`)
	unquote         = strings.NewReplacer(`"`, "", "'", "", "\\\n", " ")
)

// ofUnit reads what `systemctl show` says. It finds nothing behind a script, whose arguments it cannot know.
func ofUnit(shown string, root fs.FS) []Kubelet {
	properties := map[string]string{}
	var inFiles []string
	for line := range strings.Lines(shown) {
		name, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		if properties[name] = value; name == "EnvironmentFiles" {
			file, _, _ := strings.Cut(value, " (ignore_errors=")
			text, _ := fs.ReadFile(root, strings.TrimPrefix(file, "/"))
			inFiles = append(inFiles, fileAssignment.FindAllString(string(text), -1)...)
		}
	}
	variables := map[string]string{}
	for _, assignment := range append(shownAssignment.FindAllString(properties["Environment"], -1), inFiles...) {
		name, value, _ := strings.Cut(strings.TrimSpace(unquote.Replace(assignment)), "=")
		variables[name] = value
	}
	var command []string
	if match := commandLine.FindStringSubmatch(properties["ExecStart"]); match != nil {
		command = strings.Fields(os.Expand(match[1], func(name string) string { return variables[name] }))
	}
	willStart := properties["UnitFileState"] == "enabled" || properties["ActiveState"] != "inactive"
	if !willStart || len(command) == 0 || path.Base(command[0]) != "kubelet" {
		return nil
	}
	return []Kubelet{{"the unit kubelet.service", command[1:], root, cmp.Or(strings.TrimLeft(properties["WorkingDirectory"], "!-"), "/")}}
}
