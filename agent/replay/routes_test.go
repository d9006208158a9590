package replay

import (
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// proxy is a format's line for a service, and those for hosts that it does not serve. NAME, PATH and the times are filled in.
type proxy struct {
	name, line string
	scans      []string
}

const (
	request  = `[CLF +0000] "GET PATH HTTP/1.1" `
	client   = `203.0.113.5 - - ` + request
	envoy    = `[ISO] "GET PATH HTTP/1.1" `
	balancer = `ISO app/lb/0a 203.0.113.5:4 `
	npmEnd   = ` "PATH" [Client 203.0.113.5] [Length 9] [Gzip -] `
)

var proxies = map[string]proxy{
	"Traefik": {"NAME@docker", client + `200 9 "-" "a \"b\"" 7 "NAME@docker" "http://10.0.0.2:80" 3ms`, []string{
		client + `404 19 "-" "-" 8 "-" "-" 0ms`, client + `301 17 "-" "-" 9 "web-to-websecure@internal" "-" 0ms`, client + `200 2 "-" "-" 9 "ping@internal" "-" 0ms`,
	}},
	"older Traefik":    {"Host-NAME", client + `200 9 - "a" 7 "Host-NAME" "http://10.0.0.2:80" 3ms`, []string{client + `404 19 - - 8 - - 0ms`, client + `200 2 "-" "-" 9 "ping@internal" - 0ms`}},
	"Traefik 2.9":      {"NAME@docker", client + `200 9 "-" "a" 7 "NAME@docker" "-" 3ms`, []string{client + `302 5 "-" "a" 8 "plain@docker" "-" 0ms`}},
	"HAProxy's tcplog": {"NAME", `203.0.113.5:4 [CLF.250] in NAME/a 1/0/5007 212 -- 1/1/0/0/0 0/0`, nil},
	"an address as host": {"NAME.test", `{"time":"[CLF +0000]","host":"203.0.113.5","server_name":"a","http_host":"NAME.test","uri":"PATH","status":200,"size":0}`, []string{
		`{"time":"[CLF +0000]","host":"203.0.113.6","server_name":"_","http_host":"x.test","uri":"PATH","status":200}`,
	}},
	"Traefik's JSON": {"NAME@file", `{"DownstreamStatus":200,"OriginStatus":0,"RequestHost":"a.test","RequestPath":"PATH","RouterName":"r@file","ServiceAddr":"10.0.0.2:80","ServiceName":"NAME@file","StartUTC":"ISO"}`, []string{
		`{"DownstreamStatus":404,"RequestHost":"x.test","RequestPath":"PATH","StartUTC":"ISO"}`,
		`{"DownstreamStatus":401,"OriginStatus":0,"RequestHost":"a.test","RequestPath":"PATH","RouterName":"r@file","StartUTC":"ISO"}`,
	}},
	"Caddy": {"NAME.test", `{"ts":UNIX,"logger":"http.log.access.log0","request":{"host":"NAME.Test:443","uri":"PATH"},"size":0,"status":200,"resp_headers":{"Date":["x"]}}`, []string{
		`{"ts":UNIX,"logger":"http.log.access","msg":"NOP","request":{"host":"x.test","uri":"PATH"},"size":0,"status":200}`,
		`{"ts":UNIX,"request":{"host":"y.test","uri":"PATH"},"size":0,"status":0}`, `{"ts":UNIX,"request":{"host":"z.test","uri":"PATH"},"status":308}`,
	}},
	"nginx-proxy-manager": {"NAME.test", `[CLF +0000] - 502, 200 200 - GET https NAME.test` + npmEnd + `[Sent-to 10.0.0.2] "a" "-"`, []string{
		`[CLF +0000] 200 - GET http x.test` + npmEnd + `"a" "-"`, `[CLF +0000] - - 301 - GET http y.test` + npmEnd + `[Sent-to ] "a" "-"`,
	}},
	"nginx-proxy": {"NAME.test", `NAME.test ` + client + `200 9 "-" "a" "10.0.0.2:80"`, []string{`x.test ` + client + `503 9 "-" "a" "-"`, `198.51.100.1 ` + client + `503 9 "-" "a" "-"`}},
	"ingress-nginx": {"home-NAME-80", client + `200 9 "-" "a" 90 0.004 [home-NAME-80] [] 10.0.0.2:80, 10.0.0.3:80 0, 9 0.1, 0.1 502, 200 0a`, []string{
		client + `404 9 "-" "a" 90 0.001 [upstream-default-backend] [] 127.0.0.1:8181 9 0.0 404 0b`, client + `400 9 "-" "a" 90 0.001 [] [] - - - - 0c`,
	}},
	"nginx's JSON": {"NAME.test", `{"time":"ISO","status":200,"vhost":"NAME.test","path":"PATH"}`, []string{
		`{"time":"ISO","status":200,"vhost":"198.51.100.1","path":"PATH"}`, `{"time":"ISO","status":444,"vhost":"x.test","path":"PATH"}`, `{"time":"ISO","status":200,"vhost":"${jndi:x}","path":"PATH"}`,
	}},
	"Apache": {"NAME.test", `NAME.test:443 2001:db8::1 - ann lee ` + request + `200 9 "-" "a"`, []string{`127.0.1.1:80 ` + client + `200 9 "-" "a"`, `x.test:80 ` + client + `403 9 "-" "a"`}},
	"HAProxy": {"NAME", `203.0.113.5:4 [CLF.250] in~ NAME/a 0/0/1/2/3 200 9 - - ---- 1/1/0/0/0 0/0 {a b|c} "GET https://a.testPATH HTTP/2.0"`, []string{
		`203.0.113.5:4 [CLF.250] in~ in/<NOSRV> -1/-1/-1/-1/0 503 9 - - SC-- 1/1/0/0/0 0/0 "GET PATH HTTP/1.1"`,
		`203.0.113.5:4 [CLF.250] stats stats/<STATS> 0/0/0/0/0 200 9 - - LR-- 1/1/0/0/0 0/0 "GET PATH HTTP/1.1"`,
	}},
	"HAProxy's clf": {"NAME", client + `200 9 "" "" 4 250 "in" "NAME" "a" 0 0 1 2 3 ---- 1 1 0 0 0 0 0 "" "" `, []string{
		client + `503 9 "" "" 4 250 "in" "in" "<NOSRV>" -1 -1 -1 -1 0 SC-- 1 1 0 0 0 0 0 "" "" `,
	}},
	"HAProxy's JSON": {"NAME", `{"request_date":"CLF.250","backend_name":"NAME","server_name":"a","status_code":200,"http_request":"GET PATH HTTP/1.1"}`, []string{
		`{"request_date":"CLF.250","backend_name":"in","server_name":"<NOSRV>","status_code":503,"http_request":"GET PATH HTTP/1.1"}`,
	}},
	"Envoy": {"NAME.test", envoy + `200 - 0 9 4 3 "203.0.113.5" "a b" "0a" "NAME.test" "10.0.0.2:80"`, []string{
		envoy + `404 NR 0 0 0 - "-" "a" "0b" "x.test" "-"`, envoy + `404 - 0 0 1 1 "-" "a" "0b" "y.test" "10.0.0.2:80"`,
	}},
	"Envoy's JSON": {"NAME.test", `{":authority":"NAME.test","response_code":200,"start_time":"ISO","upstream_cluster":"httproute/a/b/rule/0","upstream_host":"10.0.0.2:80","x-envoy-origin-path":"PATH"}`, []string{
		`{":authority":"x.test","response_code":200,"start_time":"ISO","upstream_host":null,"x-envoy-origin-path":"PATH"}`,
	}},
	"Istio": {"NAME.home.svc.cluster.local", envoy + `200 - via_upstream - "-" 0 9 4 3 "-" "a" "0a" "a.test" "10.0.0.2:80" outbound|80||NAME.home.svc.cluster.local 10.0.0.1:5 10.0.0.1:80 203.0.113.5:4 - -`, []string{
		envoy + `404 NR route_not_found - "-" 0 0 0 - "-" "a" "0b" "x.test" "-" - - 10.0.0.1:80 203.0.113.5:4 - -`,
	}},
	"Istio with Mixer": {"NAME:80x", envoy + `200 - "-" "-" 0 9 4 3 "-" "a" "0a" "NAME:80x" "127.0.0.1:80" inbound|80|| - 10.0.0.1:80 203.0.113.5:4 -`, nil},
	"Istio's JSON":     {"NAME.home", `{"authority":"a.test","path":"PATH","response_code":200,"start_time":"ISO","upstream_cluster":"outbound|80|v1|NAME.home","upstream_host":"10.0.0.2:80"}`, nil},
	"AWS": {"NAME.test", `h2 ` + balancer + `- 0.0 0.1 0.0 200 200 90 9 "GET https://NAME.test:443PATH HTTP/2.0" "a" - - arn "Root=1" "NAME.test"`, []string{
		`http ` + balancer + `- -1 -1 -1 404 - 90 9 "GET http://x.test:80PATH HTTP/1.1" "a" - -`, `http ` + balancer + `10.0.0.2:80 0.0 0.1 0.0 200 200 90 9 "GET http://198.51.100.1:80PATH HTTP/1.1" "a" - -`,
	}},
	"AWS's JSON":  {"NAME.test", `{"time":"ISO","elb_status_code":200,"target_status_code":"200","request":"GET http://NAME.test:80PATH HTTP/1.1","domain_name":"-"}`, nil},
	"by upstream": {"NAME:3000", `{"time":"ISO","status":200,"uri":"PATH","upstream_addr":"gone:1, NAME:3000"}`, []string{`{"time":"ISO","status":404,"uri":"PATH","upstream_addr":""}`}},
}

var wrappers = map[string]func(string) string{
	"none":    func(line string) string { return line },
	"CRI":     func(line string) string { return "2024-11-15T09:30:00.123456789Z stdout F " + line },
	"Compose": func(line string) string { return "proxy.a-1  | " + line },
	"colours": func(line string) string { return "\x1b[0;33;1mnginx.1    | \x1b[0m" + line },
	"kubectl": func(line string) string { return "[pod/proxy-1/proxy] 2024-11-15T09:30:00.1Z " + line },
	"syslog":  func(line string) string { return "Nov  5 09:30:00 lb.example.org proxy[7]: " + line },
	"RFC5424": func(line string) string { return "<134>1 2024-11-15T09:30:00+02:00 lb proxy 7 - - " + line },
	"Docker": func(line string) string {
		return fmt.Sprintf(`{"log":%s,"stream":"stdout","time":"2024-11-15T09:30:00Z"}`, must(json.Marshal(line+"\n")))
	},
}

func fill(line, name, path string, minute int) string {
	at := time.Date(2024, 11, 15, 8, minute, 10, 0, time.UTC)
	return strings.NewReplacer("NAME", name, "PATH", path, "CLF", at.Format("02/Jan/2006:15:04:05"), "ISO", at.Format("2006-01-02T15:04:05.000Z"), "UNIX", fmt.Sprint(at.Unix(), ".25")).Replace(line)
}

func TestEachProxyInEachWrapper(t *testing.T) {
	readings := map[string]reading{}
	for format, p := range proxies {
		for wrapper, wrap := range wrappers {
			var log string
			for minute, name := range []string{"wiki", "photos", "wiki"} {
				log += wrap(fill(p.line, name, "/api/a?b", minute)) + "\n"
			}
			calls := fmt.Sprintf("480-483/3 480:%s=1 481:%s=1 482:%[1]s=1", fill(p.name, "wiki", "", 0), fill(p.name, "photos", "", 0))
			readings[format+" in "+wrapper] = reading{log, Hints{}, calls, ""}
			for _, scan := range p.scans {
				scans := strings.Repeat(wrap(fill(scan, "", "/function/shell.php", 9))+"\n"+wrap(fill(scan, "", "/admin", 9))+"\n", 5)
				readings[format+" in "+wrapper+", with "+scan] = reading{scans + log, Hints{}, calls, "10 for no service that the proxy has"}
			}
		}
	}
	checkReadings(t, readings)
}

func TestNoMixOfLinesChangesAProxysCalls(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := proxies[rapid.SampledFrom(slices.Sorted(maps.Keys(proxies))).Draw(t, "proxy")]
		table, lines := "timestamp,function\n", []string(nil)
		for _, minute := range rapid.SliceOfN(rapid.IntRange(0, 59), 1, 20).Draw(t, "calls") {
			name := fmt.Sprint("f", minute%3)
			table, lines = table+fill("ISO,"+p.name, name, "", minute)+"\n", append(lines, fill(p.line, name, "/"+rapid.StringMatching(`[a-e/.?=%]{0,9}`).Draw(t, "path"), minute))
		}
		for _, scan := range p.scans {
			lines = append(lines, fill(scan, "", "/", 0))
		}
		got, _, err := readWith(strings.Join(rapid.Permutation(lines).Draw(t, "order"), "\n"), Hints{})
		if want := outline(must(readText(table))); got != want {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
	})
}

func TestWhatNamesAFunction(t *testing.T) {
	plain := func(status string, paths ...string) (log string) {
		for _, path := range paths {
			log += fill(client+status+` 9 "-" "a"`, "", path, 0) + "\n"
		}
		return log
	}
	traefik := func(name, path string) string { return fill(proxies["Traefik"].line, name, path, 0) + "\n" }
	website, mounted := plain("200", "/", "/style.css", "/favicon.ico", "/robots.txt", "/blog/first", "/about"), plain("200", "/wiki/a", "/photos/b/1", "/wiki/c", "/wiki/c", "/photos/")
	checkReadings(t, map[string]reading{
		"a website":            {website, Hints{}, "480-481/1 480:service=6", "pass --log-format\n"},
		"only its root":        {plain("200", "/", "/", "/?page=2"), Hints{}, "480-481/1 480:service=3", "pass --log-format\n"},
		"services by path":     {mounted, Hints{}, "480-481/1 480:service=5", `each of "photos", "wiki" is a container of its own, pass --function-pattern '^/([^/]+)'`},
		"that hint, followed":  {mounted, Hints{FunctionPattern: "^/([^/]+)"}, "480-481/1 480:photos=2 480:wiki=3", ""},
		"a scan for functions": {website + plain("404", "/function/x") + plain("200", "/function/x.php", "http://x.test/"), Hints{}, "480-481/1 480:service=9", "names no host"},
		"a gateway and a wiki": {traefik("gw", "/function/f") + traefik("gw", "/system/functions") + traefik("wiki", "/a"), Hints{}, "480-481/1 480:f=1 480:wiki@docker=1", "1 whose path names no function"},
		"a site with one":      {strings.Repeat(website, 10) + plain("200", "/function/f"), Hints{}, "480-481/1 480:f=1 480:service=60", "names no host"},
		"only scans":           {fill(proxies["Traefik"].scans[0], "", "/", 0), Hints{}, "", "no request reached a service"},
		"only addresses":       {fill(`{"time":"ISO","host":"10.0.0.2:81","uri":"/"}`, "", "", 0), Hints{}, "480-481/1 480:service=1", "names no host"},
		"a static site":        {fill(`{"time":"ISO","host":"a.test","uri":"/a","status":200,"upstream_addr":"-"}`, "", "", 0), Hints{}, "480-481/1 480:service=1", "names no host"},
		"a mesh": {
			fill(envoy+`200 - via_upstream - "-" 0 9 4 3 "-" "a" "0a" "10.0.0.2" "10.0.0.2:80" inbound|80|| 127.0.0.6:5 10.0.0.2:80 10.0.0.3:4 outbound_.80_._.wiki.home default`+"\n"+
				envoy+`200 - via_upstream - "-" 0 9 4 3 "-" "a" "0a" "x.test" "198.51.100.1:80" PassthroughCluster 10.0.0.2:5 198.51.100.1:80 10.0.0.2:4 - allow_any`, "", "/", 0),
			Hints{}, "480-481/1 480:wiki.home=1", "1 for no service",
		},
		"a chosen host": {fill(proxies["Caddy"].line, "wiki", "/function/f", 0), Hints{Columns: map[string]string{"function": "request.host"}}, "480-481/1 480:wiki.test=1", ""},
	})
}

func TestAFormatOfOnesOwn(t *testing.T) {
	const directive = "log_format main escape=default '$remote_addr $time_local $request '  # first\n \"${status}\\tto=$upstream_addr \" '\"$http_user_agent\" vhost=$host';"
	line := fill("203.0.113.5 CLF +0000 GET /a HTTP/1.1 200\tto=10.0.0.2:80, 10.0.0.3:80 \"a b\" vhost=wiki.test", "", "", 0)
	readings := map[string]reading{
		"another format": {logLines["common"], Hints{LogFormat: directive}, "", "No line fits --log-format"},
		"by the shell":   {line, Hints{LogFormat: ` - [] ""`}, "", "single quotes"},
		"no time":        {line, Hints{LogFormat: `$host $request`}, "", "no $time_local"},
		"no parting":     {line, Hints{LogFormat: `$msec $host$uri $status`}, "", "nothing parts $host"},
		"JSON":           {`{"a":"60.5","b":"wiki.test"}`, Hints{LogFormat: `{"a":"$msec","b":"$host"}`}, "1-2/1 1:wiki.test=1", ""},
		"the hint":       {fill(`ISO wiki.test "GET / HTTP/1.1" 200`, "", "", 0), Hints{LogFormat: `$time_iso8601 $host "$request" $status`}, "480-481/1 480:wiki.test=1", ""},
	}
	for wrapper, wrap := range wrappers {
		readings[wrapper+", host first"] = reading{wrap(fill("wiki.test 203.0.113.5, 10.0.0.1 [CLF +0000]", "", "", 0)), Hints{LogFormat: "$host $http_x_forwarded_for [$time_local]"}, "480-481/1 480:wiki.test=1", ""}
		readings[wrapper] = reading{wrap(line), Hints{LogFormat: directive}, "480-481/1 480:wiki.test=1", ""}
	}
	checkReadings(t, readings)
}

func TestAFlagThatDoesNotApplyIsAnError(t *testing.T) {
	const table, answer = "time,function\n0,f\n", `[{"metric":{"function":"f"},"values":[[60,"1"],[120,"2"]]}]`
	readings, column := map[string]reading{}, func(role, name string) Hints { return Hints{Columns: map[string]string{role: name}} }
	for text, all := range map[string][]Hints{
		logLines["common"]: {{Values: "rate"}, column("app", "a"), column("time", "at"), column("count", "n"), column("path", "p")},
		logLines["Caddy"]:  {{Values: "calls"}, column("count", "n"), {FunctionPattern: "(.)", Columns: map[string]string{"function": "request.method"}}},
		table:              {{Values: "counter"}, {FunctionPattern: "(.)"}, {LogFormat: "$msec $host"}},
		answer:             {{FunctionPattern: "(.)"}, {LogFormat: "$msec $host"}, column("time", "t"), column("path", "p")},
	} {
		for _, hints := range all {
			readings[fmt.Sprint(text, hints)] = reading{text, hints, "", "does not apply to in"}
		}
	}
	checkReadings(t, readings)
}

func TestTheLabelThatTellsSeriesApartNamesThem(t *testing.T) {
	answer := func(labels string) string {
		const series = `{"metric":{%s},"values":[[0,"10"],[60,"%d"]]}`
		return "[" + fmt.Sprintf(series, fill(labels, "wiki", "", 0), 14) + "," + fmt.Sprintf(series, fill(labels, "photos", "", 0), 12) + "]"
	}
	readings := map[string]reading{}
	for label, labels := range map[string]string{
		"exported_service": `"exported_service":"NAME","host":"NAME.test","service":"metrics"`,
		"host":             `"__name__":"caddy_http_requests_total","handler":"NAME_proxy","host":"NAME:443","service":"metrics"`,
		"proxy":            `"proxy":"NAME","container":"haproxy"`,
		"site":             `"site":"NAME","service":"metrics","code":"NAME"`,
	} {
		readings[label] = reading{answer(labels), Hints{Values: "counter"}, "0-1/1 0:photos=2 0:wiki=4", fmt.Sprintf("the label %q is taken", label)}
	}
	readings["from both ends"] = reading{answer(`"service":"NAME","reporter":"source"`) + answer(`"service":"NAME","reporter":"destination"`), Hints{Values: "counter"}, "0-1/1 0:photos=2 0:wiki=4", "is taken"}
	readings["a scanner's address"] = reading{answer(`"host":"NAME"`) + matrix(`"host":"192.0.2.7"|1 9`), Hints{Values: "counter"}, "0-1/1 0:photos=2 0:wiki=4", "is taken"}
	readings["only addresses"] = reading{matrix(`"host":"10.0.0.2:81"|1 3`, `"host":"10.0.0.2:82"|1 2`), Hints{Values: "counter"}, "480-481/1 480:10.0.0.2:81=2 480:10.0.0.2:82=1", "is taken"}
	readings["namesakes"] = reading{answer(`"function":"web","namespace":"NAME"`), Hints{Values: "counter"}, "0-1/1 0:photos//web=2 0:wiki//web=4", ""}
	checkReadings(t, readings)
}
