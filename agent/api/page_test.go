package api

import (
	"context"
	"encoding/json"
	"fmt"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/chromedp/chromedp"
)

// tab is the status page in headless Chromium.
type tab struct {
	*testing.T
	ctx context.Context
}

func openTab(t *testing.T, url string) tab {
	browser, err := exec.LookPath("chromium")
	if err != nil && os.Getenv("CI") != "true" {
		t.Skip("the page's test needs chromium")
	}
	ctx, cancel := chromedp.NewExecAllocator(context.Background(), append(chromedp.DefaultExecAllocatorOptions[:],
		chromedp.ExecPath(browser), chromedp.NoSandbox, chromedp.WindowSize(1360, 900), chromedp.WSURLReadTimeout(time.Minute),
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	t.Cleanup(cancel)
	ctx, cancel = chromedp.NewContext(ctx)
	t.Cleanup(cancel)
	page := tab{t, ctx}
	page.do(chromedp.Navigate(url))
	return page
}

func (p tab) do(steps ...chromedp.Action[chromedp.Void]) {
	p.Helper()
	if err := chromedp.Do(p.ctx, steps...); err != nil {
		p.Fatal(err)
	}
}

func (p tab) click(selector string) { p.Helper(); p.do(chromedp.Click(chromedp.CSS(selector))) }

// expect waits until a JavaScript expression, as a string, contains want.
func (p tab) expect(expression, want string) {
	p.Helper()
	for deadline := time.Now().Add(30 * time.Second); ; time.Sleep(50 * time.Millisecond) {
		got, err := chromedp.Run(p.ctx, chromedp.Evaluate[string]("String("+expression+")"))
		if err == nil && strings.Contains(got, want) {
			return
		}
		if time.Now().After(deadline) {
			p.Fatalf("%s is %q (%v), want %q", expression, got, err, want)
		}
	}
}

func (p tab) expectText(selector, want string) {
	p.Helper()
	p.expect(fmt.Sprintf("document.querySelector(%q).innerText", selector), want)
}

func (p tab) filter(text string) {
	p.Helper()
	quoted, _ := json.Marshal(text)
	p.expect(fmt.Sprintf(`(filter.value = %s, filter.dispatchEvent(new Event("input")))`, quoted), "true")
}

func TestPageInChromium(t *testing.T) {
	node := newSampleNode(1000-len(hostileNames), hostileNames...)
	node.status.Warnings = []Warning{{WarnContainerd, hostileNames[0]}}
	server := httptest.NewServer(Watch(node))
	defer server.Close()
	page := openTab(t, server.URL)

	page.expectText("main > :first-child", "SPES holds little.")
	page.expectText("#avoided", "Cold starts avoided\n3,000")
	page.expectText("#saved", "3.0 GiB")
	page.expectText("#asleep", "750 of 1,000")
	page.expectText("#notices", hostileNames[0])
	page.expectText("#range", "1–50 of 1,000")
	page.expect(`document.querySelectorAll("tbody").length === 50`, "true")
	page.click("#next")
	page.expectText("#range", "51–100 of 1,000")
	page.click("[data-sort=invocations]")
	page.expectText("tbody th", "generated-992")

	// The timeline is really drawn, and cold starts alone reach its top.
	topRow := `(c => c.getContext("2d").getImageData(0, 0, c.width, 1).data.some(Boolean))(document.querySelector("canvas"))`
	for category, want := range map[string]string{"successive": "true", "dense": "false"} {
		page.filter(category)
		page.expectText("tbody", category)
		page.expect(topRow, want)
	}

	spelledOut := strings.NewReplacer("\n", `\u{a}`, "\u202e", `\u{202e}`)
	for _, name := range hostileNames {
		page.filter(strings.ReplaceAll(name, "\n", " "))
		page.expectText("#range", "1–1 of 1.")
		page.click("tbody button")
		page.expectText("dl", "reason of "+spelledOut.Replace(name))
		page.expect(`document.title + document.querySelectorAll("main img, main script").length`, "SPES0")
		page.expect(`[...document.querySelectorAll("th, td, th button")].every(c => c.scrollWidth <= c.clientWidth)`, "true")
		page.expect(`document.body.scrollWidth <= innerWidth && sheet.scrollWidth <= sheet.clientWidth`, "true")
	}
	page.expect(`performance.getEntriesByType("resource").every(r => r.name.startsWith(location.origin))`, "true")

	// A refresh keeps the open explanation, and brings it up to date.
	changed := newSampleNode(0, "__proto__").status
	changed.Functions[0].Reason, changed.Functions[0].ColdStarts = "a new reason", 9
	node.Lock()
	node.status = changed
	node.Unlock()
	page.expectText("dl", "a new reason")
	page.expectText("#avoided", "Extra cold starts\n4")

	// On a phone nothing scrolls sideways, and no figure is cut off.
	page.do(chromedp.EmulateViewport(360, 740))
	page.expect(`innerWidth + " " + document.documentElement.scrollWidth + " " + (sheet.scrollWidth <= sheet.clientWidth)`, "360 360 true")
	page.expect(`[...document.querySelectorAll(".number, .state")].every(c => c.clientWidth > 0 && c.scrollWidth <= c.clientWidth)`, "true")

	node.Lock()
	node.status.Estimate = &Estimate{FreedBytes: 5 << 30, ColdStarts: 7, Basis: "It assumes swap."}
	node.Unlock()
	page.expectText("#saved", "Estimate: memory it would save\n5.0 GiB")
	page.expectText("#avoided", "Estimate: calls that would wait\n7")
	page.expectText("#notices", "It assumes swap.")

	node.Lock()
	node.status = Status{}
	node.Unlock()
	page.expectText("#empty", "No functions yet")
	page.expectText("#notices", "The wake path has stalled")

	server.Close()
	page.expectText("#offline", "The agent does not answer")
}
