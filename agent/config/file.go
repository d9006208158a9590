package config

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const maxFileBytes = 1 << 20

// readFile returns a file as UTF-8, following its byte-order mark if it has one.
func readFile(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(transform.NewReader(io.LimitReader(file, maxFileBytes+1), unicode.BOMOverride(unicode.UTF8.NewDecoder())))
	switch {
	case err != nil:
		return nil, err
	case len(text) > maxFileBytes:
		return nil, fmt.Errorf("%s is larger than 1 MiB", path)
	case bytes.IndexByte(text, 0) >= 0:
		return nil, fmt.Errorf("%s is not text; save it as UTF-8", path)
	}
	// Editors on other systems end lines, and files, in their own ways.
	return []byte(strings.NewReplacer("\r\n", "\n", "\r", "\n", "\x1a", "").Replace(string(text))), nil
}

func (c *Config) decode(path string, text []byte) error {
	err := toml.NewDecoder(bytes.NewReader(text)).DisallowUnknownFields().Decode(c)
	if unknown, ok := errors.AsType[*toml.StrictMissingError](err); ok {
		line, _ := unknown.Errors[0].Position()
		return fmt.Errorf("%s, line %d: unknown key %s", path, line, strings.Join(unknown.Errors[0].Key(), "."))
	}
	if bad, ok := errors.AsType[*toml.DecodeError](err); ok {
		line, _ := bad.Position()
		return fmt.Errorf("%s, line %d: %s: %s", path, line, keyAt(text, line), strings.TrimPrefix(bad.Error(), "toml: "))
	}
	if err == nil {
		return nil
	}
	// The decoder gives no position when a bare number is refused, so find the key that repeats it.
	lines := bytes.SplitAfter(text, []byte("\n"))
	for _, found := range keyLines(text) {
		_, value, _ := bytes.Cut(lines[found.line-1], []byte("="))
		if again := toml.Unmarshal(append([]byte(found.key+"="), value...), new(Config)); again != nil && again.Error() == err.Error() {
			return fmt.Errorf("%s, line %d: %s: %w", path, found.line, found.key, err)
		}
	}
	return fmt.Errorf("%s: %w", path, err)
}

type keyLine struct {
	key  string
	line int
}

// keyLines lists the dotted keys of a document, as far as it can be parsed.
func keyLines(text []byte) (keys []keyLine) {
	var parser unstable.Parser
	parser.Reset(text)
	for table := ""; parser.NextExpression(); {
		expression := parser.Expression()
		var parts []string
		line := 0
		for part := expression.Key(); part.Next(); {
			parts, line = append(parts, string(part.Node().Data)), parser.Shape(part.Node().Raw).Start.Line
		}
		if key := strings.ToLower(strings.Join(parts, ".")); expression.Kind == unstable.KeyValue {
			keys = append(keys, keyLine{table + key, line})
		} else {
			table = key + "."
		}
	}
	return keys
}

// keyAt names the key to which a line belongs, even when the line itself cannot be parsed.
func keyAt(text []byte, line int) string {
	lines := strings.Split(string(text), "\n")
	if line < 1 || line > len(lines) {
		return "the end"
	}
	written, _, assigns := strings.Cut(lines[line-1], "=")
	key := strings.TrimSpace(written)
	for _, found := range keyLines(text) {
		if found.line == line || found.line < line && !assigns && strings.HasPrefix(key, `"`) {
			key = found.key
		}
	}
	return fmt.Sprintf("%.60s", strings.ToValidUTF8(key, "?"))
}

// lineOf returns zero for a key that the document does not set.
func lineOf(text []byte, key string) int {
	for _, found := range keyLines(text) {
		if found.key == key || strings.HasPrefix(key, found.key+".") {
			return found.line
		}
	}
	return 0
}
