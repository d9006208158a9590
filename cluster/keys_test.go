package cluster

import (
	"encoding/base64"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/text/encoding/unicode"
)

func TestKeyFileAsPeopleSaveIt(t *testing.T) {
	first, second := NewKey(), NewKey()
	var want [][]byte
	for _, key := range []string{first, second} {
		raw, _ := base64.StdEncoding.DecodeString(key)
		want = append(want, raw)
	}
	plain := first + "\n" + second + "\n"
	utf16 := func(order unicode.Endianness, mark unicode.BOMPolicy) string {
		text, _ := unicode.UTF16(order, mark).NewEncoder().String("# clé\r\n" + plain)
		return text
	}
	for name, text := range map[string]string{
		"plain":            plain,
		"byte-order mark":  "\ufeff" + plain,
		"CRLF":             strings.ReplaceAll(plain, "\n", "\r\n"),
		"CR":               strings.ReplaceAll(plain, "\n", "\r"),
		"UTF-16":           utf16(unicode.LittleEndian, unicode.UseBOM),
		"UTF-16, no mark":  utf16(unicode.BigEndian, unicode.IgnoreBOM),
		"comments, blanks": "# cl\xe9s\n\n  " + first + " # new\n\t" + second + "\u00a0\u200b",
		"quotes":           `"` + first + "\"\n'" + second + "'",
		"no padding":       strings.ReplaceAll(plain, "=", ""),
		"repeated":         plain + plain,
	} {
		got, err := readKeys(writeKeys(t, filepath.Join(t.TempDir(), "key"), text))
		if err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: read %d keys, %v", name, len(got), err)
		}
	}
}

func TestBadKeyFiles(t *testing.T) {
	dir, key := t.TempDir(), NewKey()
	file := func(name string, lines ...string) string { return writeKeys(t, filepath.Join(dir, name), lines...) }
	var many []string
	for range maxKeys + 1 {
		many = append(many, NewKey())
	}
	if err := os.Chmod(file("open", key), 0o644); err != nil {
		t.Fatal(err)
	}
	if err := syscall.Mkfifo(filepath.Join(dir, "pipe"), 0o600); err != nil {
		t.Fatal(err)
	}
	for path, want := range map[string]string{
		filepath.Join(dir, "open"):                      "world-readable",
		filepath.Join(dir, "pipe"):                      "not a regular file",
		filepath.Join(dir, "missing"):                   "no such file",
		file("empty", "# soon"):                         "no key",
		file("cut", key, key[:40]):                      "line 2 is not a key",
		file("joined", key+key):                         "line 1 is not a key",
		file("many", many...):                           "more than 8 keys",
		file("huge", strings.Repeat("#", maxKeyFile+1)): "over 64 KiB",
	} {
		_, err := readKeys(path)
		if err == nil || !strings.Contains(err.Error(), want) || !strings.Contains(err.Error(), path) || strings.Contains(err.Error(), key[:20]) {
			t.Errorf("%s: got %v, want %q and the path, without the key", path, err, want)
		}
	}
}
