package replay

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"pgregory.net/rapid"
)

// readWith returns a text's outline and notes, or else the error.
func readWith(text string, hints Hints) (calls, notes string, err error) {
	trace, err := ReadStream("in", strings.NewReader(text), ReadOptions{Hints: hints, Note: func(note string) { notes += note + "\n" }})
	if err != nil {
		return "", "", err
	}
	return outline(trace), notes, nil
}

// reading is a file, the calls that it holds, and a part of its notes. With no calls, the note is
// a part of its error.
type reading struct {
	text        string
	hints       Hints
	calls, note string
}

func checkReadings(t *testing.T, readings map[string]reading) {
	t.Helper()
	for name, r := range readings {
		calls, notes, err := readWith(r.text, r.hints)
		if err != nil {
			notes = err.Error()
		}
		if calls != r.calls || !strings.Contains(notes, r.note) || r.note == "" && notes != "" {
			t.Errorf("%s:\ngot  %s; %s\nwant %s; %s", name, calls, notes, r.calls, r.note)
		}
	}
}

func combined(clock, request string) string {
	return `203.0.113.5 - - [15/Nov/2024:` + clock + ` +0100] "` + request + `" 200 17 "-" "probe/1.0"` + "\n"
}

func TestAnAccessLogWithJunk(t *testing.T) {
	log := combined("09:00:10", "PUT /function/resize?to=/function/other HTTP/1.1") + combined("09:00:30", "GET /robots.txt HTTP/1.1") +
		combined("09:01:00", `\x16\x03\x03\x00`) + combined("09:01:45", "POST /async-function/invoice HTTP/2.0") + combined("09:03:59", "GET /function/resize/small HTTP/1.0")
	checkReadings(t, map[string]reading{
		"nginx": {log, Hints{}, "480-484/4 480:resize=1 481:invoice=1 483:resize=1", "read 3 calls of 2 functions; 2 lines skipped"},
	})
	trace := must(ReadStream("in", strings.NewReader(log), ReadOptions{Slot: time.Second}))
	if first, _ := trace.Bounds(); first.Start(time.Second).UTC().Format(time.DateTime) != "2024-11-15 08:00:10" || trace.Relative {
		t.Errorf("the first call is at %v", first.Start(time.Second).UTC())
	}
}

// logLines each tell of one call of resize, at 08:00:10 UTC.
var logLines = map[string]string{
	"common":           `203.0.113.5 - ann lee [15/Nov/2024:03:00:10 -0500] "GET /function/resize HTTP/1.0" 200 -`,
	"Apache vhost":     `fn.example:443 [2001:db8::1] - - [15/Nov/2024:08:00:10 +0000] "GET /function/resize?q=\"a\" HTTP/1.1" 200 5 "-" "{\"path\":\"/function/x\"}"`,
	"Traefik":          `10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] "POST /function/resize.openfaas-fn HTTP/2.0" 200 2 "-" "-" 7 "gw@docker" "http://10.0.0.2:8080" 3ms`,
	"absolute URL":     `10.0.0.1 - - [2024-11-15T09:00:10+01:00] "fn.example" "GET http://fn.example:8080/function/resize/ HTTP/1.1" 502 0`,
	"HAProxy":          `Nov 15 08:00:11 lb haproxy[7]: 10.0.0.1:4 [15/Nov/2024:08:00:10.250] in gw/a 0/0/1/2/3 200 9 - - ---- 1/1/0/0/0 0/0 "GET /function/resize HTTP/1.1"`,
	"nginx in kubectl": `[pod/ingress-1/nginx] 2024-11-15T08:07:00.1Z 10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] "GET /function/resize HTTP/1.1" 200 2 "-" "Forwarded [GET] to /function/x - [200]"`,
	"Caddy":            `{"level":"info","ts":1731657610.5,"logger":"http.log.access.log0","msg":"handled request","request":{"method":"GET","uri":"/function/resize?a=1","headers":{"Path":["/x"]}},"status":200}`,
	"Caddy's console":  "2024/11/15 08:00:10.500\t\x1b[34mINFO\x1b[0m\thttp.log.access\thandled request\t" + `{"request": {"uri": "/function/resize"}, "status": 200}`,
	"Traefik JSON":     `{"DownstreamStatus":200,"RequestCount":41,"RequestPath":"/function/resize","ServiceName":"gw@docker","StartUTC":"2024-11-15T08:00:10.123456789Z","msg":"","time":"2024-11-15T09:02:00+01:00"}`,
	"nginx JSON":       `{ "time_local": "15/Nov/2024:09:00:10 +0100", "request": "GET /function/resize HTTP/1.1", "status": "200", "agent": "\x22hi\x22" }`,
	"nginx msec":       `{"msec":"1731657610.123","request_uri":"/function/resize?x","uri":"/index.php"}`,
	"ECS":              `{"@timestamp":"2024-11-15T08:00:10Z","url":{"path":"/function/resize"},"function":"main.serve"}`,
	"JSON events":      `{"timestamp":1731657610000,"function":"resize"}`,
	"old gateway":      `func_gateway.1.abc@node    | 2024/11/15 08:00:10 Forwarded [POST] to /function/resize - [200] - 0.014000 seconds`,
	"new gateway":      `2024/11/15 08:00:10 Forwarded [POST] to /async-function/resize?x=1 - [202] - 0.0140s`,
	"journald":         `Nov 15 09:00:10 node openfaas:gateway[812]: 2024/11/15 08:00:10 Forwarded [GET] to /function/resize - [200] - 0.014000s seconds`,
	"journald ISO":     `2024-11-15T09:00:10+0100 node openfaas:gateway[812]: 2024/11/15 09:00:10 Forwarded [GET] to /function/resize - [200] - 0.0140s`,
	"journald Unix":    `1731657610.000123 node openfaas:gateway[812]: Forwarded [GET] to /function/resize - [200] - 0.0140s`,
	"journald JSON":    `{"__REALTIME_TIMESTAMP":"1731657610000123","MESSAGE":"Forwarded [GET] to /function/resize - [200] - 0.0140s"}`,
	"kubectl":          `[pod/gateway-5d/gateway] 2024-11-15T08:00:10.123456789Z 2024/11/15 08:00:10 Forwarded [GET] to /function/resize - [200] - 0.0140s`,
	"CRI and JSON":     `2024-11-15T08:00:10.1Z stdout F {"RequestPath":"/function/resize"}`,
	"Docker's file":    `{"log":"10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] \"GET /function/resize HTTP/1.1\" 200 2\n","stream":"stdout","time":"2024-11-15T08:09:00Z"}`,
}

// junkLines look much like calls, and are none.
var junkLines = []string{
	`2024/11/15 08:00:10 [error] 7#7: *1 connect() failed, client: 10.0.0.1, request: "GET /function/resize HTTP/1.1", host: "a"`,
	`{"level":"error","ts":1731657610.5,"logger":"http.log.error","msg":"refused","request":{"uri":"/function/resize"}}`,
	`10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] "GET /function/res`,
	`10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] "-" 400 0 "http://a/function/resize" "-"`,
	`10.0.0.1 - - [15/Nov/2024:08:00:10 +0000] "GET /function/../etc HTTP/1.1" 400 0`,
	`10.0.0.1 - - [45/Nov/2024:08:00:10 +0000] "GET /function/resize HTTP/1.1" 200 0`,
	`2024/11/15 08:00:10 Forwarded [GET] to /system/function/resize - [200] - 0.0140s`,
	`Forwarded [GET] to /function/resize - [200] - 0.0140s`,
	`{"ts":1731657610,"request":{"uri":"/function/resi`,
	"-- Boot 0123 --", "\xff\xfe\x00\x01 \"[{",
}

func TestEachFormatOfLog(t *testing.T) {
	readings := map[string]reading{
		"array":    {"[" + logLines["Caddy"] + "," + logLines["Docker's file"] + "]", Hints{}, "480-481/1 480:resize=2", ""},
		"indented": {strings.Repeat("{\n  \"ts\": 60,\n  \"a\": \"}\\\"\",\n  \"uri\": \"/function/f\"\n}\n", 5000), Hints{}, "1-2/1 1:f=5000", ""},
	}
	for name, line := range logLines {
		const want = "480-481/1 480:resize=1"
		readings[name] = reading{line + "\n", Hints{}, want, ""}
		readings[name+", gzipped, after a hole"] = reading{zip(strings.Repeat("\x00", 5<<20) + line + "\r\n"), Hints{}, want, ""}
		readings[name+", after junk"] = reading{strings.Repeat(strings.Join(junkLines, "\n")+"\n", 20) + line, Hints{}, want, "220 lines skipped"}
	}
	checkReadings(t, readings)
}

func TestJunkAndOrderChangeNoCall(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		table, lines := "timestamp,function\n", []string(nil)
		for _, second := range rapid.SliceOfN(rapid.IntRange(0, 3599), 1, 30).Draw(t, "calls") {
			clock, name := fmt.Sprintf("09:%02d:%02d", second/60, second%60), fmt.Sprint("f", second%3)
			table, lines = table+"2024-11-15T"+clock+"+01:00,"+name+"\n", append(lines, combined(clock, "GET /function/"+name+" HTTP/1.1"))
		}
		for _, junk := range rapid.SliceOfN(rapid.SliceOfN(rapid.Byte(), 0, 20), 0, 5).Draw(t, "junk") {
			lines = append(lines, "?"+string(junk)+"\n")
		}
		got, _, err := readWith(strings.Join(rapid.Permutation(lines).Draw(t, "order"), ""), Hints{})
		if want := outline(must(readText(table))); got != want {
			t.Fatalf("got %s, %v; want %s", got, err, want)
		}
	})
}

func TestFunctionPattern(t *testing.T) {
	log := combined("09:00:10", "GET /favicon.ico HTTP/1.1") + combined("09:00:20", "GET /api/v2/resize/7?id=/b HTTP/1.1") + combined("09:01:20", "GET /api/v2/caf%C3%A9?x HTTP/1.1")
	pattern := func(text string) Hints { return Hints{FunctionPattern: text} }
	checkReadings(t, map[string]reading{
		"suggested":    {log, Hints{}, "480-482/2 480:service=2 481:service=1", `"café", "resize" is a container of its own, pass --function-pattern '^/api/v2/([^/]+)'`},
		"sample shown": {log, pattern("^/v3/(.*)"), "", `in 3 requests such as` + "\n" + `  in: line 1: "203.0.113.5`},
		"given":        {log, pattern("^/api/v2/([^/]+)"), "480-482/2 480:resize=1 481:café=1", "1 line skipped"},
		"less query":   {log, pattern(`/(\d)$`), "480-481/1 480:7=1", "2 lines skipped"},
		"no group":     {log, pattern("^/api/"), "", "has no group"},
		"malformed":    {log, pattern("(["), "", "--function-pattern: error parsing"},
		"in a table":   {"time,URL\n0,https://a/api/v2/f?x\n61,/\n", pattern("^/api/v2/([^/]+)"), "0-1/1 0:f=1", "1 line skipped"},
		"by host": {
			`{"at":60,"request":{"host":"f.example","uri":"/"}}`, Hints{Columns: map[string]string{"time": "at", "function": "request.host"}}, "1-2/1 1:f.example=1", "",
		},
		"only 404": {strings.Replace(combined("09:00:10", "GET /function/wp-admin HTTP/1.1"), " 200 ", " 404 ", 1), Hints{}, "480-481/1 480:wp-admin=1", `answered 404 ("wp-admin")`},
	})
}

func TestAJournalWithNoYearEndsInThePast(t *testing.T) {
	for _, days := range []int{2, 200, 300} {
		when := time.Now().UTC().AddDate(0, 0, -days).Truncate(time.Minute)
		note := ""
		trace := must(ReadStream("in", strings.NewReader(when.Format(time.Stamp)+" node gw[1]: Forwarded [GET] to /function/f - [200] - 0.1s"),
			ReadOptions{Note: func(n string) { note = n }}))
		if first, _ := trace.Bounds(); !first.Start(time.Minute).Equal(when) || !strings.Contains(note, "no year") {
			t.Errorf("got %v and %q, want %v", first.Start(time.Minute), note, when)
		}
	}
}

func TestAFolderOfRotatedAccessLogs(t *testing.T) {
	call := func(clock string) string { return combined(clock, "GET /function/f HTTP/1.1") }
	folder := folderOf(t, map[string]string{
		"access.log": "", "access.log.1": call("09:02:00"), "access.log.2.gz": zip(call("09:01:00")), "access.log-20241114": call("09:00:00"),
		"access.log.3": combined("08:00:00", "GET / HTTP/1.1"), "error.log": junkLines[0],
	})
	for _, paths := range [][]string{{folder}, must(filepath.Glob(folder + "/access.log*"))} {
		if got, want := outline(must(Read(paths, ReadOptions{}))), "480-483/3 480:f=1 481:f=1 482:f=1"; got != want {
			t.Errorf("%v: got %s, want %s", paths, got, want)
		}
	}
}

func needTool(t *testing.T, name string) string {
	path, err := exec.LookPath(name)
	if err != nil && os.Getenv("CI") == "true" {
		t.Fatal(err)
	} else if err != nil {
		t.Skip(err)
	}
	return path
}

func TestTheLogsOfRealNginx(t *testing.T) {
	nginx, dir := needTool(t, "nginx"), t.TempDir()
	const object = `'{"time":"$time_iso8601","request":"$request","status":$status,"agent":"$http_user_agent"}'`
	must(0, os.WriteFile(dir+"/conf", []byte(`daemon off; master_process off; pid pid; events {} http {
		client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
		log_format escaped escape=json `+object+`; log_format bare `+object+`;
		access_log combined.log; access_log escaped.log escaped; access_log bare.log bare;
		server { listen unix:`+dir+`/s; return 200; } }`), 0o600))
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	server := exec.CommandContext(ctx, nginx, "-p", dir, "-c", "conf", "-e", "stderr")
	server.Stderr = t.Output()
	must(0, server.Start())
	for _, request := range []string{
		"GET /function/resize?a=\"b\" HTTP/1.0\r\nUser-Agent: \"GET /function/other HTTP/1.1\" \xff{\r\n\r\n", "\x16\x03\x01\x02\x00\r\n\r\n",
		"POST http://localhost/async-function/invoice HTTP/1.0\r\n\r\n", "GET /function/resize\r\n", "GET /favicon.ico HTTP/1.0\r\n\r\n",
	} {
		connection, err := net.Dial("unix", dir+"/s")
		for ; err != nil && ctx.Err() == nil; connection, err = net.Dial("unix", dir+"/s") {
			time.Sleep(10 * time.Millisecond)
		}
		must(io.WriteString(must(connection, err), request))
		_, _ = io.ReadAll(connection)
		connection.Close()
	}
	must(0, server.Process.Signal(syscall.SIGQUIT))
	must(0, server.Wait())
	for _, log := range []string{"combined.log", "escaped.log", "bare.log"} {
		text := string(must(os.ReadFile(filepath.Join(dir, log))))
		if _, notes, err := readWith(text, Hints{}); !strings.Contains(notes, "read 3 calls of 2 functions; 2 lines skipped") {
			t.Errorf("%s: %v %s\n%s", log, err, notes, text)
		}
	}
}
