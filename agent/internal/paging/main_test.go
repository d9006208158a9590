package paging

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/spes/spes/agent/internal/cgroup"
	"github.com/spes/spes/internal/rig"
)

const subjectVariable = "SPES_PAGING_SUBJECT"

func TestMain(m *testing.M) {
	if os.Getenv(subjectVariable) != "" {
		beSubject()
		return
	}
	rig.TestMain(m, rig.Needs{Containers: true}, "the tests that page real processes")
}

const heapBytes = 48 << 20

var heapPages = heapBytes / int(pageSize)

// beSubject keeps each page's number in the page, and answers each command with the faults that it took.
func beSubject() {
	runtime.LockOSThread()
	commands := bufio.NewScanner(os.Stdin)
	// The first line says that it is in its cgroup.
	commands.Scan()
	heap, err := unix.Mmap(-1, 0, heapBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		panic(err)
	}
	_ = unix.Madvise(heap, unix.MADV_NOHUGEPAGE)
	fmt.Println(uintptr(unsafe.Pointer(&heap[0])))
	for commands.Scan() {
		var verb string
		var from, to int
		_, _ = fmt.Sscan(commands.Text(), &verb, &from, &to)
		var before, after unix.Rusage
		_ = unix.Getrusage(unix.RUSAGE_THREAD, &before)
		step := 1
		if verb == "skim" {
			// This defeats the kernel's own reading ahead.
			step = 16
		}
		if advice := map[string]int{"map": unix.MADV_POPULATE_READ, "copy": unix.MADV_POPULATE_WRITE}[verb]; advice != 0 {
			file := must(os.Open(os.Getenv(subjectVariable)))
			_ = unix.Madvise(must(unix.Mmap(int(file.Fd()), 0, heapBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE)), advice)
		}
		if verb == "load" {
			// All of the file is read, and only its first eighth is used.
			file := must(os.Open(os.Getenv(subjectVariable)))
			must(io.Copy(io.Discard, file))
			_ = unix.Madvise(must(unix.Mmap(int(file.Fd()), 0, heapBytes, unix.PROT_READ|unix.PROT_EXEC, unix.MAP_PRIVATE))[:heapBytes/8], unix.MADV_POPULATE_READ)
		}
		for page := from; page < to; page += step {
			if word := heap[page*int(pageSize):]; verb == "write" {
				binary.NativeEndian.PutUint64(word, uint64(page)+1)
			} else if binary.NativeEndian.Uint64(word) != uint64(page)+1 {
				panic("a page is damaged")
			}
		}
		_ = unix.Getrusage(unix.RUSAGE_THREAD, &after)
		if verb == "fork" {
			forkIdle()
		}
		fmt.Println(after.Majflt-before.Majflt, after.Minflt-before.Minflt)
	}
}

//go:norace
func forkIdle() {
	if pid, _, _ := unix.RawSyscall(unix.SYS_CLONE, uintptr(unix.SIGCHLD), 0, 0); pid == 0 {
		for {
			_, _, _ = unix.RawSyscall6(unix.SYS_PPOLL, 0, 0, 0, 0, 0, 0)
		}
	}
}

// subject is a process in a cgroup of its own, with its pager.
type subject struct {
	*Pager
	t        *testing.T
	process  *os.Process
	commands io.Writer
	answers  *bufio.Reader
	// firstPage is the number of its heap's first page.
	firstPage uint64
	// file is what it maps when told to.
	file string
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func startSubject(t *testing.T, settings Settings) *subject {
	rig.NeedRoot(t)
	command := exec.Command(must(os.Executable()))
	file := filepath.Join(must(os.MkdirTemp(rig.Dir(), "subject")), "file")
	command.Env, command.Stderr = append(os.Environ(), subjectVariable+"="+file), os.Stderr
	s := &subject{t: t, file: file, commands: must(command.StdinPipe()), answers: bufio.NewReader(must(command.StdoutPipe()))}
	if err := command.Start(); err != nil {
		t.Fatal(err)
	}
	s.process = command.Process
	roots := []string{must(cgroup.UnifiedRoot())}
	onV1 := cgroup.RootAccount().OnV1()
	if onV1 {
		roots = append(roots, string(cgroup.RootAccount()))
	}
	for _, root := range roots {
		// The rig removes what is under this name.
		parent := filepath.Join(root, filepath.Base(rig.Dir()))
		if err := os.MkdirAll(parent, 0o755); err != nil {
			t.Fatal(err)
		}
		if !onV1 {
			write(t, root+"/cgroup.subtree_control", "+memory")
			write(t, parent+"/cgroup.subtree_control", "+memory")
		}
		write(t, must(os.MkdirTemp(parent, "subject"))+"/cgroup.procs", strconv.Itoa(s.process.Pid))
	}
	s.Pager = NewNode(settings, slog.New(slog.NewTextHandler(t.Output(), nil))).Pager(must(cgroup.Of(s.process.Pid, "", false)))
	t.Cleanup(func() {
		s.Close()
		for _, pid := range s.group.Processes() {
			_ = unix.Kill(pid, unix.SIGKILL)
		}
		_ = command.Wait()
	})
	s.firstPage = must(strconv.ParseUint(s.ask("begin"), 10, 64)) / uint64(pageSize)
	s.do("write", 0, heapPages)
	return s
}

func write(t *testing.T, path, content string) {
	t.Helper()
	if err := os.WriteFile(path, []byte(content), 0o644); err != nil {
		t.Fatal(err)
	}
}

func (s *subject) ask(command string) string {
	s.t.Helper()
	fmt.Fprintln(s.commands, command)
	answer, err := s.answers.ReadString('\n')
	if err != nil {
		s.t.Fatalf("%s: %v", command, err)
	}
	return strings.TrimSpace(answer)
}

// do has the process read or write a range of its heap's pages, as its own work.
func (s *subject) do(verb string, from, to int) (major, minor int) {
	s.t.Helper()
	_, _ = fmt.Sscan(s.ask(fmt.Sprintf("%s %d %d", verb, from, to)), &major, &minor)
	return major, minor
}

// mapFile has the process map its file, and be the first to read it.
func (s *subject) mapFile() {
	s.writeFile()
	s.do("map", 0, 0)
}

// writeFile gives the process an uncached file as large as its heap.
func (s *subject) writeFile() {
	file := must(os.Create(s.file))
	defer file.Close()
	must(file.Write(make([]byte, heapBytes)))
	if err := errors.Join(file.Sync(), unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)); err != nil {
		s.t.Fatal(err)
	}
}

func (s *subject) sleep() { s.Shrink(s.t.Context(), 0, false) }

// mapped counts the pages in a range of the heap that are.
func (s *subject) mapped(from, to int) int {
	var pages pageSet
	for page := s.firstPage + uint64(from); page < s.firstPage+uint64(to); page++ {
		pages.add(object(0).page(page))
	}
	return int(process{pid: s.process.Pid}.filter(pages, isPresent).bytes() / pageSize)
}

// onEachSwap runs a test with swap on disk, and on zram.
func onEachSwap(t *testing.T, test func(t *testing.T, disk bool)) {
	rig.NeedRoot(t)
	before := rig.SwapInUse()
	use := func(kind rig.Swap) {
		if err := rig.UseSwap(kind); err != nil {
			t.Fatal(err)
		}
	}
	defer use(before)
	for _, kind := range []rig.Swap{rig.Disk, rig.Zram} {
		use(kind)
		t.Run(string(kind), func(t *testing.T) { test(t, kind == rig.Disk) })
	}
}

// holdsLittle is true at a quarter of the heap. It leaves out the kernel's own memory.
func (s *subject) holdsLittle() bool { return s.group.Memory().SwapBacked < heapBytes/4 }
