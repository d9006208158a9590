//go:build twins

package twins

import (
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spes/spes/internal/rig"
)

// procLines is empty for a process that has ended.
func procLines(pid int, file string) []string {
	content, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", pid, file))
	return strings.Split(string(content), "\n")
}

// lineValue reads a line such as "Rss: 4 kB", in bytes if it is a size.
func lineValue(line string) (key string, value int64) {
	key, rest, _ := strings.Cut(line, ":")
	number, isSize := strings.CutSuffix(strings.TrimSpace(rest), " kB")
	if value, _ = strconv.ParseInt(number, 10, 64); isSize {
		value <<= 10
	}
	return key, value
}

// procSum adds up some keys of a file in /proc/PID, over processes.
func procSum(pids []int, file string, keys ...string) (sum int64) {
	for _, pid := range pids {
		for _, line := range procLines(pid, file) {
			if key, value := lineValue(line); slices.Contains(keys, key) {
				sum += value
			}
		}
	}
	return sum
}

func numbersIn(path string) (numbers []int) {
	content, _ := os.ReadFile(path)
	for field := range strings.FieldsSeq(string(content)) {
		number, _ := strconv.Atoi(field)
		numbers = append(numbers, number)
	}
	return numbers
}

// processes lists those in its cgroup and below.
func (w *world) processes(f *rig.Function) (pids []int) {
	w.Helper()
	w.must(filepath.WalkDir(f.Cgroup(), func(path string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Name() == "cgroup.procs" {
			pids = append(pids, numbersIn(path)...)
		}
		return err
	}))
	return pids
}

func parentOf(pid int) int { return int(procSum([]int{pid}, "status", "PPid")) }

// helpers lists its shim, and the shim's children outside the container.
func (w *world) helpers(f *rig.Function) []int {
	w.Helper()
	init := w.inits[f]
	shim := parentOf(init)
	all, err := os.ReadDir("/proc")
	w.must(err)
	pids := []int{shim}
	for _, entry := range all {
		if pid, err := strconv.Atoi(entry.Name()); err == nil && pid != init && parentOf(pid) == shim {
			pids = append(pids, pid)
		}
	}
	return pids
}

// mappedFiles is the bytes of files that its processes map, with a mapping that forks share once.
func (w *world) mappedFiles(f *rig.Function) (sum int64) {
	w.Helper()
	largest := map[string]int64{}
	for _, pid := range w.processes(f) {
		var mapping string
		var resident int64
		for _, line := range procLines(pid, "smaps") {
			switch key, value := lineValue(line); {
			case key == "Rss":
				resident = value
			case key == "Anonymous" && mapping != "":
				largest[mapping] = max(largest[mapping], resident-value)
			case strings.Contains(key, "-"):
				// Shared memory has a path too, but is charged as heap.
				if mapping = line; !strings.Contains(line, " /") || strings.HasSuffix(line, "(deleted)") {
					mapping = ""
				}
			}
		}
	}
	for _, bytes := range largest {
		sum += bytes
	}
	return sum
}
