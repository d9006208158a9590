package metric

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var answer = regexp.MustCompile(`^\s*(\[\s*)?\{\s*("(status|data|error|warnings)"(?s:.*))?("(resultType|errorType)"\s*:|"metric"\s*:\s*\{)`)

// IsAnswer tells from its first bytes whether a file is Prometheus's answer to a query.
func IsAnswer(head []byte) bool { return answer.Match(head) }

// Labels names a series.
type Labels map[string]string

// Name is the metric's, and empty for the result of an expression.
func (l Labels) Name() string { return l["__name__"] }

var label = regexp.MustCompile(`(\w+)="((?:[^"\\]|\\.)*)"`)

// ParseLabels reads a legend such as calls_total{code="200"}, and returns nil for any other.
func ParseLabels(legend string) Labels {
	name, list, found := strings.Cut(legend, "{")
	if !found || !label.MatchString(list) {
		return nil
	}
	labels := Labels{}
	for _, m := range label.FindAllStringSubmatch(list, -1) {
		labels[m[1]] = m[2]
	}
	if name = strings.TrimSpace(name); name != "" {
		labels["__name__"] = name
	}
	return labels
}

// answerReader walks the JSON, so that only the samples are held.
type answerReader struct {
	*json.Decoder
	set  *Set
	name *string
}

// ReadAnswers reads range results, one after another, as the HTTP API or promtool gives them.
func (s *Set) ReadAnswers(stream io.Reader) error {
	r := answerReader{Decoder: json.NewDecoder(stream), set: s}
	for s.Queried = true; ; {
		if err := r.value(); err != nil {
			var syntax *json.SyntaxError
			if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) || errors.As(err, &syntax) {
				return fmt.Errorf("the JSON is damaged or cut short near byte %d: %w", r.InputOffset(), err)
			}
			return err
		}
		if !r.More() {
			break
		}
	}
	if _, err := r.Token(); !errors.Is(err, io.EOF) {
		return errors.Join(fmt.Errorf("the JSON is damaged near byte %d", r.InputOffset()), err)
	}
	if r.name != nil && s.Kind == "" && (strings.HasSuffix(*r.name, "_total") || strings.HasSuffix(*r.name, "_count")) && !strings.Contains(*r.name, ":") {
		s.Kind = Counter
	}
	return nil
}

// value reads an answer, its data, or its list of series.
func (r *answerReader) value() error {
	opening, err := r.Token()
	if _, nests := opening.(json.Delim); !nests {
		return err
	}
	for r.More() && err == nil {
		if opening == json.Delim('[') {
			err = r.series()
		} else {
			err = r.member()
		}
	}
	if err == nil {
		_, err = r.Token()
	}
	return err
}

func (r *answerReader) member() error {
	key, err := r.Token()
	if err != nil {
		return err
	}
	if key == "data" || key == "result" {
		return r.value()
	}
	var value json.RawMessage
	switch err := r.Decode(&value); {
	case err != nil:
		return err
	case key == "error":
		return fmt.Errorf("it holds no result, but the error %.200q", strings.Trim(string(value), `"`))
	case key == "resultType" && string(value) != `"matrix"`:
		return fmt.Errorf("the result is of the type %.20q, with no history: ask /api/v1/query_range", strings.Trim(string(value), `"`))
	}
	return nil
}

func (r *answerReader) series() error {
	var result struct {
		Metric Labels               `json:"metric"`
		Values [][2]json.RawMessage `json:"values"`
	}
	if err := r.Decode(&result); err != nil {
		return err
	}
	switch name := result.Metric.Name(); {
	case result.Metric["le"] != "" || result.Metric["quantile"] != "" || strings.HasSuffix(name, "_sum"):
		return errors.New("it holds the parts of a histogram, which do not count calls: query its _count")
	case r.name == nil:
		r.name = &name
	case *r.name != name:
		return fmt.Errorf("it holds both %.80q and %.80q, which would be added up: query one metric", *r.name, name)
	}
	key := fmt.Sprintf("%q", result.Metric)
	series, _ := r.set.Find(key)
	series.Labels = Labels{}
	maps.Copy(series.Labels, result.Metric)
	for _, pair := range result.Values {
		seconds, badTime := strconv.ParseFloat(string(pair[0]), 64)
		value, badValue := strconv.ParseFloat(strings.Trim(string(pair[1]), `"`), 64)
		if badTime != nil || badValue != nil || seconds < 0 || seconds > 7e9 {
			return fmt.Errorf("the series %.160s has the sample [%.40q, %.40q], which is not a Unix time and a number", key[len("map"):], pair[0], pair[1])
		}
		if err := r.set.Add(series, time.UnixMilli(int64(math.Round(seconds*1e3))), value); err != nil {
			return fmt.Errorf("the series %.160s: %w", key[len("map"):], err)
		}
	}
	return nil
}
