// Package sheet owns the reading of tables as people save them: plain or gzipped, in UTF-8 or
// UTF-16, with any common separator and line end, a title above the header, and empty rows.
package sheet

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"
	"unicode"

	"github.com/klauspost/compress/gzip"
	utf "golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxRowBytes   = 4 << 20
	maxTitleLines = 50
	bufferBytes   = 64 << 10
	byteOrderMark = "\ufeff"
)

// containers holds the first bytes of zip, old Excel, xz, rar, 7z and zstd files.
var containers = []string{"PK\x03\x04", "\xd0\xcf\x11\xe0", "\xfd7zX", "Rar!", "7z\xbc\xaf", "\x28\xb5\x2f\xfd"}

// ErrNoHeader says that a file does not begin with the table that was looked for.
var ErrNoHeader = errors.New("no header")

// Reader streams the rows of one table.
type Reader struct {
	Name      string
	Separator byte
	// Header holds the column names in lower case, with letters and digits only.
	Header []string
	// Line is where the current row begins.
	Line int

	titles    []string
	headerRow []byte
	lines     *bufio.Scanner
	linesRead int
	row       []byte
	cells     [][]byte
	unquoted  []byte
}

// Open reads up to the first row that isHeader accepts.
func Open(name string, source io.Reader, isHeader func(columns []string) bool) (*Reader, error) {
	lines, err := decode(source)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	r := &Reader{Name: name, lines: lines}
	for r.linesRead < maxTitleLines && r.scan() {
		r.Line = r.linesRead
		for _, r.Separator = range []byte(",;\t|") {
			if !r.split() {
				continue
			}
			r.Header, r.titles = nil, nil
			for _, cell := range r.cells {
				r.Header = append(r.Header, normalise(cell))
				r.titles = append(r.titles, string(cell))
			}
			if isHeader(r.Header) {
				r.headerRow = bytes.Clone(r.row)
				return r, nil
			}
		}
	}
	if err := r.Err(); err != nil {
		return nil, err
	}
	if r.linesRead == 0 {
		return nil, fmt.Errorf("%s: %w: it is empty", name, ErrNoHeader)
	}
	return nil, fmt.Errorf("%s: %w", name, ErrNoHeader)
}

func decode(source io.Reader) (*bufio.Scanner, error) {
	text := bufio.NewReaderSize(source, bufferBytes)
	head, err := text.Peek(4)
	if bytes.HasPrefix(head, []byte{0x1f, 0x8b}) {
		unzipped, zipErr := gzip.NewReader(text)
		if zipErr != nil {
			return nil, fmt.Errorf("damaged gzip data: %w", zipErr)
		}
		text = bufio.NewReaderSize(unzipped, bufferBytes)
		head, err = text.Peek(4)
	}
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	var plain io.Reader = text
	switch start := string(head); {
	case len(start) < 4:
	case slices.Contains(containers, start):
		return nil, errors.New("this is a workbook or an archive: save or unpack it as CSV")
	case start[:2] == "\xff\xfe", start[1] == 0 && start[3] == 0:
		plain = transform.NewReader(text, utf.UTF16(utf.LittleEndian, utf.UseBOM).NewDecoder())
	case start[:2] == "\xfe\xff", start[0] == 0 && start[2] == 0:
		plain = transform.NewReader(text, utf.UTF16(utf.BigEndian, utf.UseBOM).NewDecoder())
	}
	lines := bufio.NewScanner(plain)
	lines.Buffer(make([]byte, bufferBytes), maxRowBytes)
	lines.Split(splitLines)
	return lines, nil
}

// splitLines ends a line at LF, CRLF or CR.
func splitLines(data []byte, atEOF bool) (int, []byte, error) {
	end := bytes.IndexByte(data, '\n')
	if end < 0 {
		end = len(data)
	}
	cr := bytes.IndexByte(data[:end], '\r')
	switch {
	case cr >= 0 && cr < end-1:
		return cr + 1, data[:cr], nil
	case end == len(data) && (!atEOF || end == 0):
		return 0, nil, nil
	}
	return min(end+1, len(data)), bytes.TrimSuffix(data[:end], []byte("\r")), nil
}

func normalise(cell []byte) string {
	if number, err := Count(cell, ','); err == nil {
		return strconv.FormatUint(uint64(number), 10)
	}
	return strings.Map(func(c rune) rune {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			return unicode.ToLower(c)
		}
		return -1
	}, string(cell))
}

func (r *Reader) scan() bool {
	// After a failed read the scanner still hands out the broken last line.
	if !r.lines.Scan() || r.lines.Err() != nil {
		return false
	}
	r.linesRead++
	r.row = bytes.TrimPrefix(r.lines.Bytes(), []byte(byteOrderMark))
	return true
}

// Next moves to the next row that is not empty.
func (r *Reader) Next() bool {
	for r.scan() {
		for _, c := range r.row {
			if c > ' ' && c != r.Separator && c != '"' {
				r.Line = r.linesRead
				return true
			}
		}
	}
	return false
}

// Err tells why Next stopped, unless the table ended.
func (r *Reader) Err() error {
	switch err := r.lines.Err(); {
	case err == nil:
		return nil
	case errors.Is(err, bufio.ErrTooLong):
		return fmt.Errorf("%s: line %d is longer than the limit of %d MiB", r.Name, r.linesRead+1, maxRowBytes>>20)
	default:
		return fmt.Errorf("%s: cannot read past line %d: %w", r.Name, r.linesRead, err)
	}
}

// Raw returns the row's first line, until the next call of Next or Cells.
func (r *Reader) Raw() []byte { return r.row }

// AtHeader reports whether the row repeats the header, as where files were joined.
func (r *Reader) AtHeader() bool { return bytes.Equal(r.row, r.headerRow) }

// Cells returns the row's trimmed cells, no more than the header has, until the next call of Next.
func (r *Reader) Cells() ([][]byte, error) {
	if !r.split() {
		joined := bytes.Clone(r.row)
		for closed := false; !closed; {
			if len(joined) > maxRowBytes || !r.scan() {
				return nil, errors.Join(r.Errorf(len(r.cells), "a quote is never closed"), r.Err())
			}
			joined = append(append(joined, '\n'), r.row...)
			if bytes.Count(r.row, []byte(`"`))%2 == 1 {
				r.row = joined
				closed = r.split()
			}
		}
	}
	for column := len(r.Header); column < len(r.cells); column++ {
		if len(r.cells[column]) > 0 {
			return nil, r.Errorf(column, "the row has more cells than the header's %d", len(r.Header))
		}
	}
	return r.cells[:min(len(r.cells), len(r.Header))], nil
}

// split fills cells, and reports false when the row ends inside quotes.
func (r *Reader) split() bool {
	r.cells, r.unquoted = r.cells[:0], r.unquoted[:0]
	for rest, more := r.row, true; more; {
		var cell []byte
		if rest = bytes.TrimLeft(rest, " "); len(rest) > 0 && rest[0] == '"' {
			start := len(r.unquoted)
			for len(rest) > 0 && rest[0] == '"' {
				end := bytes.IndexByte(rest[1:], '"') + 1
				if end == 0 {
					return false
				}
				r.unquoted = append(r.unquoted, rest[1:end]...)
				if rest = rest[end+1:]; len(rest) > 0 && rest[0] == '"' {
					r.unquoted = append(r.unquoted, '"')
				}
			}
			cell, rest, more = bytes.Cut(rest, []byte{r.Separator})
			r.unquoted = append(r.unquoted, cell...)
			cell = r.unquoted[start:]
		} else {
			cell, rest, more = bytes.Cut(rest, []byte{r.Separator})
		}
		r.cells = append(r.cells, bytes.TrimSpace(cell))
	}
	return true
}

// Find returns the first of the names that is a column, or -1.
func Find(header []string, names ...string) int {
	for _, name := range names {
		if column := slices.Index(header, name); column >= 0 {
			return column
		}
	}
	return -1
}

// Unique refuses a header in which one of the given columns has a namesake.
func (r *Reader) Unique(columns ...int) error {
	for _, column := range columns {
		if column < 0 {
			continue
		}
		if twin := slices.Index(r.Header[column+1:], r.Header[column]); twin >= 0 {
			return r.Errorf(column+1+twin, "the header has this column twice")
		}
	}
	return nil
}

// Cell returns a cell, or nothing when the table or the row lacks the column.
func Cell(cells [][]byte, column int) []byte {
	if column < 0 || column >= len(cells) {
		return nil
	}
	return cells[column]
}

// Errorf returns an error that names the file, the current line and a column.
func (r *Reader) Errorf(column int, format string, args ...any) error {
	title := ""
	if column < len(r.titles) {
		title = fmt.Sprintf(" (%.40q)", r.titles[column])
	}
	return fmt.Errorf("%s: line %d, column %d%s: %w", r.Name, r.Line, column+1, title, fmt.Errorf(format, args...))
}
