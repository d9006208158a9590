package api

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/spes/spes/internal/words"
)

// Requests is the advice on memory requests for one Kubernetes node.
type Requests struct {
	// Ratio is the most that a pod may hold with nothing paged out, as a multiple of its request.
	Ratio     float64           `json:"ratio"`
	Warnings  []string          `json:"warnings"`
	Workloads []WorkloadRequest `json:"workloads"`
}

// WorkloadRequest has a patch for one workload, or else a refusal.
type WorkloadRequest struct {
	Function  string `json:"function"`
	Namespace string `json:"namespace"`
	Kind      string `json:"kind"`
	Name      string `json:"name"`
	// Container is the pod's largest, and the sizes are that one's. Each is zero where it is unknown or unset.
	Container           string `json:"container"`
	PresentRequestBytes int64  `json:"present_request_bytes"`
	RequestBytes        int64  `json:"request_bytes"`
	LimitBytes          int64  `json:"limit_bytes"`
	Reason              string `json:"reason,omitempty"`
	Refusal             string `json:"refusal,omitempty"`
	// Patch is a strategic merge patch, and Command applies it.
	Patch    json.RawMessage `json:"patch,omitempty"`
	Command  string          `json:"command,omitempty"`
	Warnings []string        `json:"warnings,omitempty"`
}

// Requests asks for memory requests. A ratio of zero is the agent's default.
func (c *Client) Requests(ctx context.Context, ratio float64) (Requests, error) {
	return ask[Requests](ctx, c, http.MethodGet, "requests?ratio="+url.QueryEscape(fmt.Sprint(ratio)), nil)
}

// Print writes the patches as YAML documents, and all else as comments.
func (r Requests) Print(w io.Writer) error {
	var text strings.Builder
	for _, warning := range r.Warnings {
		comment(&text, warning)
	}
	for _, workload := range r.Workloads {
		if workload.Patch == nil {
			text.WriteString("#\n")
			comment(&text, fmt.Sprintf("No patch for %s %s/%s, because %s.", workload.Kind, workload.Namespace, workload.Name, workload.Refusal))
			for _, warning := range workload.Warnings {
				comment(&text, "WARNING: "+warning)
			}
		}
	}
	for _, workload := range r.Workloads {
		if workload.Patch != nil {
			if err := workload.printPatch(&text); err != nil {
				return err
			}
		}
	}
	_, err := io.WriteString(w, text.String())
	return err
}

func (r WorkloadRequest) printPatch(text *strings.Builder) error {
	change := "Request " + words.Size(r.RequestBytes)
	if r.PresentRequestBytes > 0 {
		change += " in place of " + words.Size(r.PresentRequestBytes)
	}
	text.WriteString("---\n")
	comment(text, change+", because "+r.Reason+".")
	for _, warning := range r.Warnings {
		comment(text, "WARNING: "+warning)
	}
	fmt.Fprintf(text, "# %s\n", Plain(r.Command))
	var patch yaml.Node
	if err := yaml.Unmarshal(r.Patch, &patch); err != nil {
		return err
	}
	toBlocks(&patch)
	encoder := yaml.NewEncoder(text)
	encoder.SetIndent(2)
	if err := encoder.Encode(&patch); err != nil {
		return err
	}
	return encoder.Close()
}

// toBlocks leaves values in their quotes: to kubectl a name such as "no" or "on" is otherwise a boolean.
func toBlocks(node *yaml.Node) {
	if node.Kind != yaml.ScalarNode {
		node.Style = 0
	}
	for at, child := range node.Content {
		if toBlocks(child); node.Kind == yaml.MappingNode && at%2 == 0 {
			child.Style = 0
		}
	}
}

func comment(text *strings.Builder, sentences string) {
	const width = 100
	line := "#"
	for word := range strings.FieldsSeq(Plain(sentences)) {
		if len(line)+len(word) >= width {
			text.WriteString(line + "\n")
			line = "#"
		}
		line += " " + word
	}
	text.WriteString(line + "\n")
}
