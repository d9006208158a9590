package rig

import (
	"cmp"
	"embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"

	"github.com/containerd/containerd/v2/pkg/oci"
)

//go:embed workload/function.js workload/function.py workload/Function.java
var sources embed.FS

// Runtime is a language runtime of this machine, which functions use on its default settings.
type Runtime string

// The runtimes. Python is Flask and pandas under gunicorn.
const (
	NodeJS Runtime = "node"
	Python Runtime = "python"
	Java   Runtime = "java"
	Go     Runtime = "go"
)

// The rows give each runtime a heap of 50 to 110 MB.
var runtimes = map[Runtime]struct {
	rows  int
	image func() (Image, error)
}{
	NodeJS: {250_000, sync.OnceValues(nodeImage)},
	Python: {85_000, sync.OnceValues(pythonImage)},
	Java:   {500_000, sync.OnceValues(javaImage)},
	Go:     {580_000, sync.OnceValues(goImage)},
}

// Workload is a function that builds a table of objects at its start. Each request reads rows
// chosen anew at random, and fails if one is damaged. Java's /collect does a full collection first.
type Workload struct {
	Runtime Runtime
	// Heavy reads 2,000 rows in a request, and otherwise it is 5.
	Heavy bool
	// Rows is the table's size, if not the runtime's usual one.
	Rows int
}

// LargeJava has 600 MB of live objects.
var LargeJava = Workload{Runtime: Java, Rows: 5_400_000}

// Workloads returns a light and a heavy function of each runtime.
func Workloads() (all []Workload) {
	for _, runtime := range []Runtime{NodeJS, Python, Java, Go} {
		all = append(all, Workload{Runtime: runtime}, Workload{Runtime: runtime, Heavy: true})
	}
	return all
}

// String is a name such as node-light.
func (w Workload) String() string {
	if w.Heavy {
		return string(w.Runtime) + "-heavy"
	}
	return string(w.Runtime) + "-light"
}

// Image returns the runtime's image, and the environment that makes it this function.
func (w Workload) Image() (image Image, environment []string, err error) {
	reads := 5
	if w.Heavy {
		reads = 2000
	}
	if image, err = runtimes[w.Runtime].image(); err != nil {
		err = fmt.Errorf("make an image of %s: %w", w.Runtime, err)
	}
	environment = []string{fmt.Sprint("READS=", reads), fmt.Sprint("ROWS=", cmp.Or(w.Rows, runtimes[w.Runtime].rows))}
	return image, append(environment, strings.Fields(os.Getenv("SPES_RIG_ENV"))...), err
}

// Spec describes the function for Deploy.
func (w Workload) Spec(name string) (Spec, error) {
	image, environment, err := w.Image()
	return Spec{Name: name, Image: image, OCI: []oci.SpecOpts{oci.WithEnv(environment)}}, err
}

// source writes out an embedded file, and returns its path.
func source(name string) (string, error) {
	content, err := sources.ReadFile("workload/" + name)
	if err != nil {
		return "", err
	}
	path := filepath.Join(Dir(), name)
	return path, os.WriteFile(path, content, 0o644)
}

func installed(command string) (string, error) {
	path, err := exec.LookPath(command)
	if err != nil {
		return "", err
	}
	return filepath.EvalSymlinks(path)
}

func nodeImage() (Image, error) {
	node, err := installed("node")
	if err != nil {
		return Image{}, err
	}
	script, err := source("function.js")
	if err != nil {
		return Image{}, err
	}
	image := Image{Name: "workload-node", Files: map[string]string{"node": node, "function.js": script}, Entrypoint: []string{"/node", "/function.js"}}
	// Debian's build loads parts of itself from here.
	for _, part := range []string{"cjs-module-lexer", "undici", "acorn", "acorn-walk", "minimatch"} {
		if _, err := os.Stat("/usr/share/nodejs/" + part); err == nil {
			image.Add("/usr/share/nodejs/" + part)
		}
	}
	return image, image.AddLibraries()
}

func pythonImage() (Image, error) {
	// Debian's own, which sees Debian's packages.
	const python = "/usr/bin/python3"
	const listPackages = `
import sys, sysconfig, flask, pandas, gunicorn.app.wsgiapp, gunicorn.workers.sync
print(sysconfig.get_path("stdlib"))
for name, module in list(sys.modules.items()):
    if "." not in name and "-packages/" in (getattr(module, "__file__", None) or ""):
        print(module.__file__.removesuffix("/__init__.py"))`
	packages, err := exec.Command(python, "-I", "-W", "ignore", "-c", listPackages).CombinedOutput()
	if err != nil {
		return Image{}, fmt.Errorf("%w: %s", err, packages)
	}
	script, err := source("function.py")
	if err != nil {
		return Image{}, err
	}
	image := Image{Name: "workload-python", Files: map[string]string{"function.py": script, "tmp/.keep": os.DevNull},
		Entrypoint: []string{python, "-m", "gunicorn", "--bind", ":8080", "function:app"}}
	image.Add(append(strings.Fields(string(packages)), python, "/usr/share/zoneinfo")...)
	return image, image.AddLibraries()
}

func javaImage() (Image, error) {
	compiler, err := installed("javac")
	if err != nil {
		return Image{}, err
	}
	program, err := source("Function.java")
	if err != nil {
		return Image{}, err
	}
	home, classes := filepath.Dir(filepath.Dir(compiler)), filepath.Join(Dir(), "classes")
	if err := Run(compiler, "-d", classes, program); err != nil {
		return Image{}, err
	}
	image := Image{Name: "workload-java", Files: map[string]string{"classes": classes, "tmp/.keep": os.DevNull},
		Entrypoint: []string{home + "/bin/java", "-cp", "/classes", "Function"}}
	image.Add(home+"/bin/java", home+"/lib", home+"/conf")
	return image, image.AddLibraries()
}

func goImage() (Image, error) {
	image := Image{Name: "workload-go", Files: map[string]string{"function": filepath.Join(Dir(), "golang")}, Entrypoint: []string{"/function"}}
	return image, build("golang", "internal/rig/workload/golang", false)
}
