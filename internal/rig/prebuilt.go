package rig

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
)

// IsolatePrebuilt is Isolate with Needs.Containers, for a machine that has no Go. The directory
// holds the commands spes and function.
func IsolatePrebuilt(dir string, work func() int) int {
	return Isolate(Needs{}, func() int {
		code, err := 1, Run("cp", filepath.Join(dir, "spes"), filepath.Join(dir, "function"), Dir())
		if err == nil {
			err = addFirstSwap()
		}
		if err == nil {
			code = work()
		}
		if err = errors.Join(err, removeSwap()); err != nil {
			fmt.Fprintln(os.Stderr, "rig:", err)
			return 1
		}
		return code
	})
}
