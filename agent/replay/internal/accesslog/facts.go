package accesslog

import (
	"net"
	"net/http"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spes/spes/agent/replay/internal/sheet"
)

// fact is something that a line may tell, whether as text or as JSON.
type fact int

const (
	when fact = iota
	path
	function
	count
	status
	service
	// Istio tells a service in cluster or in peer.
	cluster
	peer
	host
	server
	// upstream is where the proxy sent the request, and answer the status that came from there.
	upstream
	answer
	message
	logger
	size
	factCount
)

// Keys lists the keys to try for the facts that a user can choose, the best first, as sheet.Normalise spells them.
type Keys struct{ Time, Path, Function, Count []string }

// use is what a key tells. A lower rank is better.
type use struct {
	fact fact
	rank int
}

func (k Keys) uses() map[string][]use {
	uses := map[string][]use{}
	for _, table := range []map[fact][]string{keys, {when: k.Time, path: k.Path, function: k.Function, count: k.Count}} {
		for fact, names := range table {
			for rank, name := range names {
				uses[name] = append(uses[name], use{fact, rank})
			}
		}
	}
	return uses
}

// IsHost tells whether a key, column or label of that name holds hosts.
func IsHost(name string) bool { return slices.Contains(keys[host], name) }

// facts holds the best value of each. A fact is logged if the line has a place for it, even an empty one.
type facts struct {
	text   [factCount]string
	rank   [factCount]int
	logged [factCount]bool
	at     time.Time
	// noServer is set where the line says outright that the request went to none.
	noServer bool
}

func (p *Parser) tell(f *facts, uses []use, value string) {
	for _, u := range uses {
		f.logged[u.fact] = true
		empty := value == "" || value == "-" || u.fact == answer && value == "0"
		// HAProxy writes the like of <NOSRV> for the server, where there was none.
		if (u.fact == upstream || u.fact == server || u.fact == host) && strings.HasPrefix(value, "<") {
			f.logged[upstream], f.noServer, empty = true, true, true
		}
		// Some logs keep the client's or the server's address under "host".
		if u.fact == host && isAddress(value) {
			u.rank += len(keys[host])
		}
		if empty || f.text[u.fact] != "" && f.rank[u.fact] <= u.rank || u.fact == path && PathOf(value) == "" {
			continue
		}
		if u.fact == when {
			at := read(&p.own, []byte(strings.Trim(value, "[]")))
			if at.IsZero() {
				continue
			}
			f.at = at
		}
		f.text[u.fact], f.rank[u.fact] = value, u.rank
		p.Told.Time, p.Told.Path = p.Told.Time || u.fact == when, p.Told.Path || u.fact == path
		p.Told.Function, p.Told.Count = p.Told.Function || u.fact == function, p.Told.Count || u.fact == count
	}
}

// request is false for a line that tells of none.
func (f *facts) request() (r Request, ok bool) {
	r = Request{At: f.at, Path: PathOf(f.text[path]), Function: f.text[function], Calls: 1}
	if r.Status, _ = strconv.Atoi(f.text[status]); f.text[status] == "" {
		r.Status = noStatus
	}
	if r.Path == "" && f.text[count] != "" {
		var err error
		if r.Calls, err = sheet.Calls([]byte(f.text[count]), ','); err != nil {
			return r, false
		}
	}
	forwarded := f.text[upstream]+f.text[answer] != ""
	stayed := !forwarded && (f.logged[upstream] || f.logged[answer])
	r.Answered = answered(r.Status, forwarded)
	// nginx's server_name is _ for the hosts that no other server has.
	servesHost := r.Answered && !stayed && (forwarded || f.text[server] != "_")
	if f.logged[cluster] {
		if m := istioService.FindStringSubmatch(f.text[cluster] + " " + f.text[peer]); m != nil {
			f.text[service] = m[1] + m[2] + m[3]
		}
	}
	switch r.Routed = true; {
	case f.text[service] != "":
		// Some versions of Traefik log no upstream even where there was one, so a success counts too.
		r.Service, r.Served = ServiceName(f.text[service]), forwarded || r.Answered && !f.noServer && (!stayed || r.Status < http.StatusBadRequest)
	case f.text[host] != "":
		r.Service, r.Served = HostName(f.text[host]), servesHost
	case (forwarded || stayed) && authorityOf(f.text[path]) != "":
		r.Service, r.Served = HostName(authorityOf(f.text[path])), servesHost
	case forwarded && !f.logged[service] && !f.logged[host]:
		// After a retry, the last is the one that answered.
		r.Service, r.Served = f.text[upstream][strings.LastIndexByte(f.text[upstream], ' ')+1:], true
		r.Routed = r.Service != ""
	default:
		r.Routed = f.logged[service] || f.logged[host]
	}
	return r, r.Path != "" || r.Function != "" || (!f.logged[path] || r.Answered) && f.logged[status] && r.Status != 0 && r.Service != ""
}

const noStatus = -1

// istioService finds the service in a cluster's name, or else in the name that a peer asked for.
var istioService = regexp.MustCompile(`^(?:[\w-]+\|\d+\|[^| ]*\|([^| ;]+)|(PassthroughCluster|BlackHoleCluster))|\boutbound_\.\d+_\.[^ .]*_\.(\S+)`)

// answered tells whether a status shows that something is there. A proxy by itself redirects or refuses any host.
func answered(status int, forwarded bool) bool {
	switch status {
	case noStatus, http.StatusNotModified, http.StatusUnauthorized, http.StatusInternalServerError, http.StatusBadGateway, http.StatusGatewayTimeout:
		return true
	case http.StatusMovedPermanently, http.StatusPermanentRedirect, http.StatusBadRequest, http.StatusForbidden, http.StatusNotFound, http.StatusMisdirectedRequest:
		return false
	}
	return forwarded || status > 0 && status < http.StatusMultipleChoices
}

// ServiceName returns nothing for a service of the proxy's own.
func ServiceName(name string) string {
	own := []string{"upstream-default-backend", "PassthroughCluster", "BlackHoleCluster", "unknown", "xds_cluster", "prometheus_stats"}
	if strings.HasSuffix(name, "@internal") || slices.Contains(own, name) {
		return ""
	}
	return name
}

// AnyAddress stands for every host that is an IP address. Those tell no services apart.
const AnyAddress = "an address"

// HostName returns the one spelling of a host, or nothing for what is none.
func HostName(text string) string {
	if isAddress(text) {
		return AnyAddress
	}
	name := strings.ToLower(text)
	for _, suffix := range []string{":443", ":80", "."} {
		name = strings.TrimSuffix(name, suffix)
	}
	if name == "_" || strings.Trim(name, "abcdefghijklmnopqrstuvwxyz0123456789.-_:[]*") != "" {
		return ""
	}
	return name
}

func isAddress(name string) bool {
	if bare, _, err := net.SplitHostPort(name); err == nil {
		name = bare
	}
	_, err := netip.ParseAddr(strings.Trim(name, "[]"))
	return err == nil
}

// authorityOf returns the host in a URL or a request line, if it has one.
func authorityOf(target string) string {
	before, rest, found := strings.Cut(target, "://")
	if end := strings.IndexAny(rest, "/? "); found && end > 0 && !strings.Contains(before, "/") {
		return rest[:end]
	}
	return ""
}
