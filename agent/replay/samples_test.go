package replay

import (
	"fmt"
	"runtime"
	"strings"
	"syscall"
	"testing"
	"time"
)

// matrix spells a range result. Each series is its labels and then its values, a minute apart from 08:00.
func matrix(series ...string) string {
	var results []string
	for _, s := range series {
		labels, values, _ := strings.Cut(s, "|")
		var pairs []string
		for minute, value := range strings.Fields(values) {
			if value != "_" {
				pairs = append(pairs, fmt.Sprintf(`[%d,"%s"]`, 1731657600+60*minute, value))
			}
		}
		results = append(results, `{"metric":{`+labels+`},"values":[`+strings.Join(pairs, ",")+`]}`)
	}
	return `{"status":"success","data":{"resultType":"matrix","result":[` + strings.Join(results, ",") + `]}}`
}

func TestPrometheus(t *testing.T) {
	const counter, f = `"__name__":"calls_total","function_name":"resize.openfaas-fn","code":`, `"function":"f"|`
	reset := matrix(counter+`"200"|70 73 73 2`, counter+`"502"|5 5 6 0`)
	checkReadings(t, map[string]reading{
		"counters, one reset": {reset, Hints{}, "480-483/3 480:resize=3 481:resize=1 482:resize=2", "read as counters"},
		"summed counters":     {matrix(f + "70 73 73 2"), Hints{}, "480-483/3 480:f=3 482:f=2", "read as counters"},
		"born at a call":      {matrix(counter+`"200"|9 9 9`, counter+`"500"|_ _ 1`), Hints{}, "480-482/2 481:resize=1", "counters"},
		"rates":               {matrix(f + "0 0.05 NaN 0.001"), Hints{}, "480-484/4 481:f=3 483:f=1", "calls per second"},
		"increase":            {matrix(f + "0 1.33 0 2.67"), Hints{}, "480-484/4 481:f=1 483:f=3", "calls in each step"},
		"told":                {matrix(f + "1 2"), Hints{Values: "rate"}, "480-482/2 480:f=60 481:f=120", ""},
		"two queries":         {matrix(f+"0.05 0.1") + "\n" + matrix(f+"_ 0.1 0.05"), Hints{}, "480-483/3 480:f=3 481:f=6 482:f=3", "per second"},
		"promtool":            {`[{"metric":{"app":"f"},"values":[[60,"1"],[120,"4"]]}]`, Hints{}, "1-2/1 1:f=3", `label "app"`},
		"paths":               {matrix(`"handler":"/api/f"|1 3`, `"handler":"/"|1 9`), Hints{FunctionPattern: "^/api/(.+)"}, "480-481/1 480:f=2", "counters"},
		"a chosen label":      {matrix(`"a":"x","b":"y"|1 2`), Hints{Columns: map[string]string{"function": "b"}}, "480-481/1 480:y=1", "counters"},

		"no label":    {matrix(`"a":"x","b":"y"|1 2`), Hints{}, "", `among ["a", "b"]: pass --columns function=LABEL`},
		"two metrics": {matrix(counter+`"200"|1 2`, `"__name__":"started_total",`+f+"1 2"), Hints{}, "", "query one metric"},
		"buckets":     {matrix(`"le":"0.5",` + f + "1 2"), Hints{}, "", "histogram"},
		"an instant":  {`{"data":{"resultType":"vector","result":[]}}`, Hints{}, "", "query_range"},
		"an error":    {`{"status":"error","errorType":"bad_data","error":"too many points"}`, Hints{}, "", "too many points"},
		"no series":   {matrix(), Hints{}, "", "no sample"},
		"cut short":   {reset[:len(reset)-3], Hints{}, "", "cut short"},
		"negative":    {matrix(f + "1 -2"), Hints{}, "", "below zero"},
		"bad kind":    {reset, Hints{Values: "gauge"}, "", "calls, counter or rate"},
	})
}

func TestGrafana(t *testing.T) {
	// Each row gets a time, a minute apart from 08:00.
	timed := func(header string, rows ...string) string {
		for minute, row := range rows {
			header += "\n" + strings.Replace(row, "@", fmt.Sprintf("2024-11-15 08:%02d:00", minute), 1)
		}
		return header
	}
	var totals []string
	for minute := range 30 {
		totals = append(totals, fmt.Sprint("@,", 500+minute*minute/100+minute))
	}
	const want = "480-484/4 480:resize=1 482:invoice=3 483:resize=4"
	checkReadings(t, map[string]reading{
		"wide": {timed(`"Time","resize.openfaas-fn","invoice.openfaas-fn"`, "@,1.25,0", "@,0,", "@,,2.75", "@,4,0"), Hints{}, want, "calls in each step"},
		"wide, for Excel": {
			timed("sep=;\nTime;resize;invoice", "@;1,25;null", "@;0;undefined", "@;0;2,75", "@;4;0"), Hints{}, want, `each column is read as a function ("resize", "invoice")`,
		},
		"labels for a legend": {
			timed(`Time,"x_total{code=""200"", function_name=""f""}","x_total{code=""500"", function_name=""f""}"`, "@,7,1", "@,9,2"), Hints{}, "480-481/1 480:f=3", "counters",
		},
		"units":              {timed("Time,f", "@,2 req/s", "@,0 req/s", "@,1.5K req/s", "@,3 c/m"), Hints{}, "480-484/4 480:f=120 482:f=90000 483:f=3", "per second"},
		"small rates":        {timed("Time,f", "@,0.0167", "@,0", "@,0.05"), Hints{}, "480-483/3 480:f=1 482:f=3", "per second"},
		"under a title":      {timed("Date,15 November\nTime,f", "@,1", "@,2"), Hints{}, "480-482/2 480:f=1 481:f=2", "each column"},
		"one called service": {timed("Time,service,f", "@,1,0", "@,0,2"), Hints{}, "480-482/2 480:service=1 481:f=2", "each column"},
		"long":               {timed("Series;Time;Value", `"resize";"@";1.25`, "resize;@;null", "invoice;@;2.75", "resize;@;4"), Hints{}, want, "calls in each step"},
		"long counters": {
			"Time,function,code,Value #A\n0,f,200,10\n0,f,500,3\n60,f,200,12\n60,f,500,4\n", Hints{Values: "counter"}, "0-1/1 0:f=3", "",
		},
		"coarse":   {"Time,f\n0,1\n300,2\n600,0\n", Hints{}, "0-11/11 0:f=1 5:f=2", "coarser than the slot of 1 minute: its times are 5 minutes apart"},
		"bad cell": {timed("Time,f", "@,12 MB", "@,1"), Hints{}, "", `line 2, column 2 ("f"): "12 MB" is not a number of calls`},
	})
	if calls, notes, _ := readWith(timed("Time,f", totals...), Hints{}); !strings.HasPrefix(calls, "480-509/29 480:f=1 ") || !strings.Contains(notes, "counters") {
		t.Errorf("running totals: %s; %s", calls, notes)
	}
	if _, notes, _ := readWith(strings.ReplaceAll(timed("Time,function,calls", totals...), ":00,", ":00,f,"), Hints{}); !strings.Contains(notes, "--values counter") {
		t.Errorf("running totals under calls: %s", notes)
	}
}

func TestTablesWithOtherColumns(t *testing.T) {
	const counts, want = "\n0,resize,12\n60,resize,0\n120,resize,5\n180,resize,0\n240,resize,3\n", "0-5/5 0:resize=12 2:resize=5 4:resize=3"
	const eachOne = "0-5/5 0:resize=1 1:resize=1 2:resize=1 3:resize=1 4:resize=1"
	mapped := Hints{Columns: map[string]string{"time": "Wann", "function": "was", "count": "wie oft"}}
	checkReadings(t, map[string]reading{
		"requests":        {"timestamp,function,requests" + counts, Hints{}, want, ""},
		"invocations":     {"timestamp,function,Invocations" + counts, Hints{}, want, ""},
		"calls":           {"timestamp,function,calls" + counts, Hints{}, want, ""},
		"value":           {"timestamp,function,value" + counts, Hints{}, want, "calls in each step"},
		"other numbers":   {"timestamp,function,load" + counts, Hints{}, eachOne, `the numbers under "load" are ignored`},
		"mapped":          {"Wann,Was,Wie oft" + counts, mapped, want, ""},
		"fraction, empty": {"time,function,requests\n0,f,0.3\n60,f,\n60,f,null\n120,f,2.6\n", Hints{}, "0-3/3 0:f=1 2:f=3", ""},
		"service": {
			"timestamp,service\n2024-11-15 00:00:07,resize\n2024-11-15 00:01:30,invoice\n2024-11-15 00:02:11,resize\n2024-11-15 00:04:00,resize\n",
			Hints{}, "0-5/5 0:resize=1 1:invoice=1 2:resize=1 4:resize=1", "",
		},
		"two that might name": {"time,name,service\n0,a,b\n", Hints{}, "0-1/1 0:b=1", `"service" is taken to name the function, and not "name"`},
		"date and time apart": {"Date,Time,Function\n2024-11-15,00:01:10,f\n", Hints{}, "1-2/1 1:f=1", ""},
		"hourly totals": {
			"timestamp,function,count\n2024-11-15 00:00,f,48\n2024-11-15 01:00,f,49\n2024-11-15 02:00,f,50\n", Hints{}, "0-121/121 0:f=48 60:f=49 120:f=50",
			"export with a step of 1 minute, or simulate with --slot 1h",
		},

		"unknown":        {"Wann,Was,Wie oft" + counts, Hints{}, "", `line 1: "Wann,Was,Wie oft"` + "\nFor a table or JSON lines, say which columns or keys to read: --columns time=NAME"},
		"only a time":    {"time,was,n" + counts, Hints{}, "", `none of the columns "time", "was", "n" is known to name the function: pass --columns function=NAME`},
		"no such column": {"time,function,n" + counts, Hints{Columns: map[string]string{"count": "m"}}, "", `names "m", but the columns are "time", "function", "n"`},
		"no such role":   {cleanLog, Hints{Columns: map[string]string{"when": "m"}}, "", "the roles are app, count, function"},
		"in the future":  {"time,function\n2124030461,f\n", Hints{}, "987-988/1 987:f=1", "in: line 2 (2037-04-22 16:27:41) lies in the future"},
		"half compact":   {"time,function\n2024030408,f\n2024030461,f\n", Hints{}, "", "is ambiguous"},
	})
}

func TestCompactDates(t *testing.T) {
	for rows, want := range map[string]string{
		"2024030408,f\n2024030609,f":      "2024-03-04 08:00:00 2024-03-06 09:01:00",
		"2.024030408E+09,f\n2024030609,f": "2024-03-04 08:00:00 2024-03-06 09:01:00",
		"20240304,f\n20240306,f":          "2024-03-04 00:00:00 2024-03-06 00:01:00",
		"2024-03-04,f\n6 Mar 2024,f":      "2024-03-04 00:00:00 2024-03-06 00:01:00",
		"2024030461,f\n2024030508,f":      "2034-02-20 06:41:00 2034-02-20 06:42:00",
	} {
		first, end := must(readText("timestamp,function\n" + rows)).Bounds()
		if got := first.Start(time.Minute).UTC().Format(time.DateTime+" ") + end.Start(time.Minute).UTC().Format(time.DateTime); got != want {
			t.Errorf("%q: got %s, want %s", rows, got, want)
		}
	}
}

func cpuTime() time.Duration {
	var usage syscall.Rusage
	must(0, syscall.Getrusage(syscall.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

// BenchmarkReadTenTimesAsMuch reports how much more CPU time each layout takes with ten times the rows.
func BenchmarkReadTenTimesAsMuch(b *testing.B) {
	stamp := func(row int, layout string) string { return time.Unix(1731657600+int64(row)*7, 0).UTC().Format(layout) }
	rows := func(head, tail string, row func(int) string) func(int) string {
		return func(count int) string {
			text := []byte(head)
			for i := range count {
				// Out of order, the least kind case.
				text = append(append(text, row(i*7919%count)...), '\n')
			}
			return string(text) + tail
		}
	}
	line := func(format, layout string) func(int) string {
		return func(i int) string { return fmt.Sprintf(format, stamp(i, layout), i%200) }
	}
	for name, file := range map[string]func(int) string{
		"combined": rows("", "", line(`10.0.0.1 - - [%s] "GET /function/f%d?a=1 HTTP/1.1" 200 5 "-" "probe/1.0"`, "02/Jan/2006:15:04:05 -0700")),
		"gateway":  rows("", "", line(`%s Forwarded [GET] to /function/f%d - [200] - 0.01s`, "2006/01/02 15:04:05")),
		"JSON":     rows("", "", line(`{"level":"info","ts":"%s","request":{"uri":"/function/f%d","headers":{"A":["b"]}},"status":200}`, time.RFC3339)),
		"HAProxy":  rows("", "", line(`Nov 15 08:00:00 lb haproxy[7]: 10.0.0.1:4 [%s] in f%d/a 0/0/1/2/3 200 9 - - ---- 1/1/0/0/0 0/0 "GET /a HTTP/1.1"`, "02/Jan/2006:15:04:05.000")),
		"Caddy":    rows("", "", line(`{"ts":"%s","request":{"host":"f%d.test","uri":"/a"},"status":200}`, time.RFC3339)),
		"table":    rows("time,service\n", "", line("%s,f%d", time.DateTime)),
		"long":     rows("Time,Series,Value\n", "", line("%s,f%d,1.5", time.DateTime)),
		"wide":     rows("Time,a,b,c,d\n", "", line("%s,%d,0,,1.5", time.DateTime)),
		"Prometheus": rows(`{"resultType":"matrix","result":[{"metric":{"function":"f"},"values":[`, `[1731657593,"0"]]}]}`,
			func(i int) string { return fmt.Sprintf(`[%d,"%d"],`, 1731657600+7*i, i) }),
	} {
		b.Run(name, func(b *testing.B) {
			const few = 30_000
			texts, took := [2]string{file(few), file(10 * few)}, [2]time.Duration{}
			for b.Loop() {
				for at, text := range texts {
					runtime.GC()
					began := cpuTime()
					must(readText(text))
					took[at] += cpuTime() - began
				}
			}
			b.ReportMetric(float64(took[1])/float64(took[0]), "times-as-long")
			b.ReportMetric(float64(10*few*b.N)/took[1].Seconds(), "rows/s")
		})
	}
}
