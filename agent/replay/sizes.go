package replay

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/docker/go-units"

	"github.com/spes/spes/agent/policy"
	"github.com/spes/spes/agent/policy/budget"
	"github.com/spes/spes/agent/replay/internal/sheet"
)

const (
	// leastBareBytes is the least size without a unit. Whoever writes 128 does not mean bytes.
	leastBareBytes = 64 << 10
	maxBytes       = 1 << 44
	maxPriority    = 64
)

// sizes holds what functions cost, by name.
type sizes struct {
	file  string
	costs map[string]policy.Cost
}

var (
	memoryColumn = regexp.MustCompile(`^(?:memory|size)(?:in)?(bytes|[kmg]i?b)?$`)
	wakeColumn   = regexp.MustCompile(`^(?:wakelatency|wake|latency)(?:in)?(ms|s|seconds)?$`)
	quantity     = regexp.MustCompile(`^(.*\d)[\s\x{a0}]*(\pL*)$`)
)

// findWithUnit returns the first column that matches, or -1, and the unit in its name.
func findWithUnit(header []string, name *regexp.Regexp) (column int, unit string) {
	if column = slices.IndexFunc(header, name.MatchString); column >= 0 {
		unit = name.FindStringSubmatch(header[column])[1]
	}
	return column, strings.NewReplacer("bytes", "b", "seconds", "s").Replace(unit)
}

// readSizes reads a table of function, memory, and optionally wake_latency and priority.
func readSizes(path string) (*sizes, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := sheet.Decode(path, file)
	if err != nil {
		return nil, err
	}
	table, err := text.Table(func(table *sheet.Reader) bool {
		return sheet.Find(table.Header, usualNames["function"]...) >= 0 && slices.ContainsFunc(table.Header, memoryColumn.MatchString)
	})
	if errors.Is(err, sheet.ErrNoHeader) {
		return nil, fmt.Errorf("%w; sizes begin with function,memory and optionally wake_latency,priority", err)
	} else if err != nil {
		return nil, err
	}
	function, priority := sheet.Find(table.Header, usualNames["function"]...), sheet.Find(table.Header, "priority")
	memory, memoryUnit := findWithUnit(table.Header, memoryColumn)
	wake, wakeUnit := findWithUnit(table.Header, wakeColumn)
	if err := table.Unique(function, memory, wake, priority); err != nil {
		return nil, err
	}
	listed := &sizes{file: path, costs: map[string]policy.Cost{}}
	for table.Next() {
		if table.AtHeader() {
			continue
		}
		cells, err := table.Cells()
		if err != nil {
			return nil, err
		}
		var cost policy.Cost
		if cost.Bytes, err = parseBytes(sheet.Cell(cells, memory), memoryUnit, table.Separator); err != nil {
			return nil, table.Errorf(memory, "%w", err)
		}
		if cost.Wake, err = parseWake(sheet.Cell(cells, wake), wakeUnit, table.Separator); err != nil {
			return nil, table.Errorf(wake, "%w", err)
		}
		if cost.Priority, err = parsePriority(sheet.Cell(cells, priority), table.Separator); err != nil {
			return nil, table.Errorf(priority, "%w", err)
		}
		name := plainName(sheet.Cell(cells, function))
		switch earlier, twice := listed.costs[name]; {
		case name == "" || len(name) > maxNameBytes:
			return nil, table.Errorf(function, "a name must have 1 to %d bytes", maxNameBytes)
		case !utf8.ValidString(name):
			return nil, table.Errorf(function, "%.40q is in an unknown code page: save the file as UTF-8", name)
		case twice && earlier != cost:
			return nil, table.Errorf(function, "%.40q was listed before, with other figures", name)
		case len(listed.costs) == maxFunctions:
			return nil, table.Errorf(function, "more than the limit of %d functions", maxFunctions)
		}
		listed.costs[name] = cost
	}
	return listed, table.Err()
}

// splitQuantity parts a number from its unit, which defaults to the column's.
func splitQuantity(cell []byte, columnUnit string, separator byte) (number, unit string, err error) {
	m := quantity.FindSubmatch(cell)
	if m == nil {
		return "", "", fmt.Errorf("%.40q is not a number with a unit", cell)
	}
	number, ambiguous := sheet.Decimal(m[1], separator)
	if ambiguous && separator != ',' {
		return "", "", fmt.Errorf("%.40q could be a fraction or thousands: use a smaller unit, and digits only", cell)
	}
	if len(m[2]) == 0 {
		return number, columnUnit, nil
	}
	return number, strings.ToLower(string(m[2])), nil
}

// parseBytes reads a size such as 512MB or 2GiB. Units are powers of 1024.
func parseBytes(cell []byte, columnUnit string, separator byte) (int64, error) {
	number, unit, err := splitQuantity(cell, columnUnit, separator)
	if err != nil {
		return 0, err
	}
	// Kubernetes writes 128Mi.
	bytes, err := units.RAMInBytes(number + strings.TrimSuffix(unit, "i"))
	switch {
	case err != nil || bytes <= 0 || bytes > maxBytes:
		return 0, fmt.Errorf("%.40q is not a size such as 128MiB, above zero and up to 16TB", cell)
	case unit == "" && bytes < leastBareBytes:
		return 0, fmt.Errorf("%.40q needs a unit, as in %sMB", cell, number)
	}
	return bytes, nil
}

func parseWake(cell []byte, columnUnit string, separator byte) (time.Duration, error) {
	if len(cell) == 0 {
		return 0, nil
	}
	number, unit, err := splitQuantity(cell, columnUnit, separator)
	if err != nil {
		return 0, err
	}
	wake, err := time.ParseDuration(number + unit)
	if err != nil || wake < 0 || wake > time.Hour {
		return 0, fmt.Errorf("%.40q is not a time with a unit, such as 450ms, of up to an hour", cell)
	}
	return wake, nil
}

func parsePriority(cell []byte, separator byte) (int, error) {
	if len(cell) == 0 {
		return 0, nil
	}
	number, _ := sheet.Decimal(cell, separator)
	priority, err := strconv.ParseFloat(number, 64)
	if err != nil || priority < -maxPriority || priority > maxPriority || priority != float64(int(priority)) {
		return 0, fmt.Errorf("%.40q is not a whole number from %d to %d", cell, -maxPriority, maxPriority)
	}
	return int(priority), nil
}

// match returns each function's cost, the names that fit no function, and how many functions were
// not listed and so got the median size. As on a node, a bare name stands for NAMESPACE/NAME.
func (s *sizes) match(trace *Trace) (costs []policy.Cost, unused []string, unlisted int) {
	var median int64
	var listed []int64
	for _, cost := range s.costs {
		listed = append(listed, cost.Bytes)
	}
	if slices.Sort(listed); len(listed) > 0 {
		median = listed[len(listed)/2]
	}
	left := maps.Clone(s.costs)
	for _, f := range trace.Functions {
		name := f.Name
		if _, found := s.costs[name]; !found {
			name = name[strings.LastIndexByte(name, '/')+1:]
		}
		cost, found := s.costs[name]
		if !found {
			cost.Bytes = median
			unlisted++
		}
		delete(left, name)
		cost.Pinned = trace.pinned[len(costs)]
		costs = append(costs, cost)
	}
	return costs, slices.Sorted(maps.Keys(left)), unlisted
}

// costs returns nil when memory is counted in functions alone.
func (o Options) costs(trace *Trace) ([]policy.Cost, error) {
	if o.sizes == nil {
		if o.Budget == (budget.Settings{}) {
			return nil, nil
		}
		costs := make([]policy.Cost, len(trace.Functions))
		for id, seen := range trace.measured {
			costs[id] = policy.Cost{Bytes: seen.full(), Pinned: trace.pinned[id]}
		}
		return costs, nil
	}
	costs, unused, unlisted := o.sizes.match(trace)
	if unlisted > 0 && unlisted == len(costs) {
		return nil, fmt.Errorf("%s names none of the trace's functions, such as %.80q", o.sizes.file, trace.Functions[0].Name)
	}
	if o.note != nil && unlisted > 0 {
		o.note(fmt.Sprintf("%s lacks %d of the trace's functions, which get its median size", o.sizes.file, unlisted))
	}
	if o.note != nil && len(unused) > 0 {
		o.note(fmt.Sprintf("%s has %d names that are not in the trace, such as %.80q", o.sizes.file, len(unused), unused[0]))
	}
	return costs, nil
}
