package kubelet

import (
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// `make test-kubelet` compares the verdict with a real kubelet's, and `make test-vm` asks a real systemd.

func files(pairs ...string) fstest.MapFS {
	root := fstest.MapFS{}
	for pair := range slices.Chunk(pairs, 2) {
		root[pair[0]] = &fstest.MapFile{Data: []byte(pair[1])}
	}
	return root
}

func TestTheLastWordOnSwapDecides(t *testing.T) {
	root := files("etc/allows", "failSwapOn: false", "etc/refuses", "failSwapOn: true", "etc/silent", "# failSwapOn: false\nfailswapon: false",
		"etc/json", "{\n\t\"failSwapOn\": false\n}", "etc/windows", "\ufeffkind: KubeletConfiguration\r\nfailSwapOn: False\r\n", "etc/broken", "failSwapOn: [",
		"open/10.conf", "failSwapOn: true", "open/20/a.conf", "failSwapOn: false", "open/30.conf", "maxPods: 9", "open/40.bak", "failSwapOn: true",
		"shut/10.conf", "failSwapOn: true", "shut/20.conf", "maxPods: 9")
	for args, want := range map[string]string{
		"-v 2 --register-node":                             "flag --fail-swap-on=false",
		"--register-node --fail_swap_on=0":                 "",
		"--config /etc/allows":                             "",
		"--config=json":                                    "",
		"--config=windows":                                 "",
		"--config=silent":                                  "in /etc/silent",
		"--config=/not/joined":                             "in /not/joined",
		"--config=broken":                                  "make /etc/broken readable",
		"--config=allows --fail-swap-on":                   "flag --fail-swap-on=false",
		"--config=refuses --fail-swap-on=false":            "",
		"--config=refuses --config-dir=/open":              "",
		"--config=allows --config-dir=/shut/":              "in /shut/10.conf",
		"--config=allows --config-dir=/none":               "",
		"--fail-swap-on=false --config=x --fail-swap-on=k": "correct its flags",
	} {
		if got := (Kubelet{args: strings.Fields(args), root: root, dir: "/etc"}).SwapMend(); !strings.Contains(got, want) || (got == "") != (want == "") {
			t.Errorf("with %s the mend is %q, want %q", args, got, want)
		}
	}
}

func TestAUnitsArgumentsComeFromItsEnvironment(t *testing.T) {
	const unit = `ExecStart={ path=/usr/bin/kubelet ; argv[]=/usr/bin/kubelet $ACCESS ${CONFIG} $EXTRA $UNSET ; ignore_errors=no ; pid=0 }
Environment="ACCESS=--a --b=c" CONFIG=--config=/etc/config EXTRA=--overruled
EnvironmentFiles=/missing (ignore_errors=yes)
EnvironmentFiles=/etc/default/kubelet (ignore_errors=yes)
ActiveState=inactive
UnitFileState=enabled
`
	root := files("etc/default/kubelet", "#ACCESS=--off\nEXTRA=\"--d \\\n  --e\"\n")
	if found := ofUnit(unit, root); len(found) != 1 || strings.Join(found[0].args, " ") != "--a --b=c --config=/etc/config --d --e" {
		t.Errorf("found %+v", found)
	}
	for _, other := range []string{"", strings.ReplaceAll(unit, "=enabled", "=disabled"), strings.ReplaceAll(unit, "bin/kubelet", "bin/wrapper")} {
		if found := ofUnit(other, root); found != nil {
			t.Errorf("found %+v in\n%s", found, other)
		}
	}
}
