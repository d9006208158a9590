package rig

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
)

const swapBytes = 4 << 30

// Run runs a command, and puts its output in the error if it fails.
func Run(name string, args ...string) error {
	if output, err := exec.Command(name, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s %s: %w: %s", name, strings.Join(args, " "), err, output)
	}
	return nil
}

// addSwap uses zram0 if nobody else does, and otherwise a file.
func addSwap() (remove func() error, err error) {
	const zram = "/sys/block/zram0/"
	device, undo := "/dev/zram0", func() error { return os.WriteFile(zram+"reset", []byte("1"), 0) }
	// Setting the size fails on a device that is in use, so it also claims the device.
	if os.WriteFile(zram+"disksize", []byte(strconv.Itoa(swapBytes)), 0) != nil {
		device, undo = filepath.Join(Dir(), "swap"), func() error { return nil }
		if err := errors.Join(os.WriteFile(device, nil, 0o600), Run("fallocate", "--length", strconv.Itoa(swapBytes/2), device)); err != nil {
			return nil, err
		}
	}
	if err := errors.Join(Run("mkswap", device), Run("swapon", "--priority", "100", device)); err != nil {
		return nil, errors.Join(err, undo())
	}
	return func() error { return errors.Join(Run("swapoff", device), undo()) }, nil
}
