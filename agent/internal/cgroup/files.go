package cgroup

import (
	"errors"
	"io/fs"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// Read returns a control file without its last newline, or "" if it is gone. It makes half the
// system calls of os.ReadFile, which counts when hundreds of groups are watched.
func Read(dir, name string) string {
	fd, err := unix.Open(dir+"/"+name, unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return ""
	}
	defer unix.Close(fd)
	var chunk [4096]byte
	var content strings.Builder
	for {
		n, err := unix.Read(fd, chunk[:])
		if errors.Is(err, unix.EINTR) {
			continue
		}
		if n <= 0 {
			return strings.TrimSpace(content.String())
		}
		content.Write(chunk[:n])
	}
}

// Write sets a control file.
func Write(dir, name, value string) error {
	fd, err := unix.Open(dir+"/"+name, unix.O_WRONLY|unix.O_TRUNC|unix.O_CLOEXEC, 0)
	if err == nil {
		_, err = unix.Write(fd, []byte(value))
		unix.Close(fd)
	}
	if err != nil {
		return &fs.PathError{Op: "write", Path: dir + "/" + name, Err: err}
	}
	return nil
}

// ValueOf finds a key's number in lines of a key, a space and a number. It is zero if absent.
func ValueOf(text, key string) int64 {
	for line := range strings.Lines(text) {
		if rest, found := strings.CutPrefix(line, key); found && strings.HasPrefix(rest, " ") {
			value, _ := strconv.ParseInt(strings.TrimSpace(rest), 10, 64)
			return value
		}
	}
	return 0
}
