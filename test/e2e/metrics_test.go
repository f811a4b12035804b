package e2e

import (
	"encoding/json"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"github.com/msf-gateway/msf/msfc/mb2"
	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/need"
	"github.com/msf-gateway/msf/test/pki"
	"github.com/msf-gateway/msf/test/standin"
	"github.com/msf-gateway/msf/test/wire"
)

func deployed(name string) string { return filepath.Join(need.Root(), "deploy", name) }

func promtool(t *testing.T, args ...string) {
	t.Helper()
	if output, err := exec.CommandContext(t.Context(), need.Program(t, "promtool"), args...).CombinedOutput(); err != nil {
		t.Fatalf("promtool %s: %v\n%s", args, err, output)
	}
}

func TestEachAlertFiresWhenItShould(t *testing.T) {
	t.Parallel()
	promtool(t, "check", "rules", "--lint-fatal", deployed("prometheus/alerts.yaml"))
	promtool(t, "test", "rules", deployed("prometheus/alerts_test.yaml"))
	check.Equal(t, "the alerts that are tested", found(`alertname: (\w+)`, text(deployed("prometheus/alerts_test.yaml"))), found(`alert: (\w+)`, text(deployed("prometheus/alerts.yaml"))))
}

func text(path string) string { return string(check.Must(os.ReadFile(path))) }

// found returns the first group of each match, sorted and without repeats.
func found(pattern, text string) (all []string) {
	for _, match := range regexp.MustCompile(pattern).FindAllStringSubmatch(text, -1) {
		all = append(all, match[1])
	}
	slices.Sort(all)
	return slices.Compact(all)
}

// withEveryTarget has a tunnel, a core, an MBMS-GW, and a core that is not there.
func (r *rig) withEveryTarget() *rig {
	core := check.Must(r.AddFiveG(standin.Options{Quirks: standin.Quirks{ForeignTMGIs: true}}))
	gateway := check.Close(r, check.Must(standin.NewMBMSGW("gw.example.net", core.CoreHost.Host, core.CoreHost.At(3868), netip.AddrPort{})))
	return r.set("targets", fmt.Sprintf(`[{name: a, type: tunnel, address: "$TUNNEL"}, {name: core, type: mb-smf, url: %q}, {name: away, type: mb-smf, url: "http://%s"},
		{name: lte, type: mbms-gw, address: "tcp://%s", host: gw.example.net, mmes: 192.0.2.9}]`, core.URL, core.CoreHost.At(9), gateway.Addr))
}

// bustle is traffic, good and bad, whose names and numbers differ in each round.
func (s *server) bustle(round int) {
	wire.NewPeer(s, check.Must(s.DialMB2(s.Context()))).Expect(3010, wire.CER(fmt.Sprint("stranger", round)))
	s.raw(fmt.Sprintf("as%d.example.net", round+2)).Expect(5003, wire.GAR(fmt.Sprint("other", round)))
	s.result(lab.VoiceBearer(uint16(1000 + round)))
	b := s.up(uint16(1 + round))
	check.Equal(s, "the event", s.event(), mb2.EventActivated)
	s.carries(b.Address)
	_, err := s.MSFC.Get(s.Context(), fmt.Sprint("/page", round))
	check.Equal(s, "a page that is not there", err != nil, true)
	s.awaitMetric(s.MSFC, "msfc_pending_notifications", 0)
}

// scrape returns the series of both programs, with the job that Prometheus would add.
func (r *rig) scrape() (series []string) {
	for _, d := range []*lab.Daemon{r.MSFC, r.MSFU} {
		for name := range check.Must(d.Metrics(r.Context())) {
			name, labels, _ := strings.Cut(strings.TrimSuffix(name, "}"), "{")
			if strings.HasPrefix(name, "msf") {
				series = append(series, fmt.Sprintf(`%s{job=%q,instance="one",%s}`, name, d.Name, labels))
			}
		}
	}
	slices.Sort(series)
	return series
}

// lintMetrics also looks for each metric in the manual.
func (r *rig) lintMetrics(programs ...*lab.Daemon) {
	var manual string
	for _, page := range check.Must(filepath.Glob(filepath.Join(need.Root(), "docs", "*.md"))) {
		manual += text(page)
	}
	for _, d := range programs {
		page := check.Must(d.Get(r.Context(), "/metrics"))
		check.Equal(r, "lint of "+d.Name, check.Must(promlint.New(strings.NewReader(page)).Lint()), nil)
		for _, name := range found(`# TYPE (msf\w+)`, page) {
			if !regexp.MustCompile("`" + name + "[`{]").MatchString(manual) {
				r.Errorf("the manual lacks %s", name)
			}
		}
	}
}

func TestMetricsFitTheirReaders(t *testing.T) {
	r := newRig(t).withEveryTarget()
	r.set("diameter.tls", pki.NewAuthority().Write(t.TempDir(), lab.GatewayHost).YAML(),
		"diameter.peers", "[{host: as1.example.net, from: $AS}, {host: as2.example.net, from: $AS}, {host: as3.example.net, from: $AS}]")
	as := r.start().connect(as1)
	r.awaitMetric(r.MSFC, `msfc_sgmb_up{target="lte"}`, 1)
	as.bustle(0)
	before := r.scrape()
	as.bustle(1)
	series := r.scrape()
	// A series of these comes with the first of its few values, which may be in either round.
	late := func(s string) bool {
		return strings.HasPrefix(s, "msfc_legs{") || strings.Contains(s, "_requests_total{") && strings.Contains(s, "target=")
	}
	check.Equal(t, "the series after more traffic", slices.DeleteFunc(slices.Clone(series), late), slices.DeleteFunc(before, late))
	// Each takes its values from the configuration, or from a fixed set.
	bounded := []string{"address", "cause", "code", "confirmed", "engine", "instance", "job", "key", "le", "node", "operation", "path", "peer", "reason", "result", "state", "status", "target"}
	check.Equal(t, "labels", found(`[{,](\w+)="`, strings.Join(series, "")), bounded)

	r.MSFU.Set("admin.bearer_metrics", "true")
	r.restart(r.MSFU)
	r.holds(2, 2)
	r.lintMetrics(r.MSFC, r.MSFU)
	// Only an admin endpoint with TLS gives msfu a certificate, and both programs share that code.
	i := slices.IndexFunc(series, func(s string) bool { return strings.HasPrefix(s, "msfc_certificate") })
	checkQueries(t, append(series, strings.ReplaceAll(series[i], "msfc", "msfu"), `up{job="msfc",instance="one"}`))
}

// checkQueries has Prometheus's own engine run the dashboard and the alerts on real series.
// Each panel must show something, with the labels of its legend, and each selector must select.
func checkQueries(t *testing.T, series []string) {
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	board := text(deployed("grafana/msf.json"))
	check.OK(t, json.Unmarshal([]byte(board), &dashboard))
	queries := map[string]bool{}
	variables := strings.NewReplacer("$msfc", "msfc", "$msfu", "msfu", "$__rate_interval", "5m")
	want := func(query string, labels ...string) {
		for _, label := range labels {
			query = fmt.Sprintf(`label_replace((%s), "has", "yes", %q, ".+") and on (has) label_replace(vector(1), "has", "yes", "", "")`, query, label)
			query = fmt.Sprintf(`label_replace(%s, "has", "", "", "")`, query)
		}
		queries[query] = true
	}
	// The comparisons go, since they are about values.
	shape := func(query string) string {
		return regexp.MustCompile(` (==|>|<) [0-9.]+( \* \d+)?`).ReplaceAllString(variables.Replace(query), "")
	}
	all := strings.Join(found(`label_values\((\w+)`, board), " ")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			want(shape(target.Expr), found(`\{\{(\w+)\}\}`, target.LegendFormat)...)
			all += " " + variables.Replace(target.Expr)
		}
	}
	for _, alert := range strings.Split(text(deployed("prometheus/alerts.yaml")), "- alert:")[1:] {
		query := found(`expr: (.*)`, alert)[0]
		want(shape(query), found(`\$labels\.(\w+)`, alert)...)
		all += " " + query
	}
	for _, selector := range found(`\b(msf[cu]_\w+(?:\{[^}]*\})?)`, all) {
		want(selector)
	}
	var test strings.Builder
	test.WriteString("tests:\n- interval: 1m\n  input_series:\n")
	for _, s := range series {
		fmt.Fprintf(&test, "  - {series: %q, values: 1+1x5}\n", s)
	}
	test.WriteString("  promql_expr_test:\n")
	for _, query := range slices.Sorted(maps.Keys(queries)) {
		fmt.Fprintf(&test, "  - {expr: %q, eval_time: 5m, exp_samples: [{labels: '{}', value: 1}]}\n", "group("+query+")")
	}
	check.Equal(t, "there are queries", len(queries) > 60, true)
	promtool(t, "test", "rules", writeFile(t, "queries.yaml", []byte(test.String())))
}

func TestAFloodOfBadRequestsIsCountedAndNotLogged(t *testing.T) {
	r := newRig(t).start()
	const requests = 3000
	p := r.raw(as1)
	for i := range requests {
		p.Expect(5003, wire.GAR(fmt.Sprint("stranger", i)))
	}
	check.OK(t, p.Close())
	check.OK(t, r.MSFC.Stop())
	log := r.MSFC.Log()
	omitted := 0
	for _, match := range regexp.MustCompile(`left out" count=(\d+) message="request refused" peer=`+as1).FindAllStringSubmatch(log, -1) {
		omitted += check.Must(strconv.Atoi(match[1]))
	}
	written := strings.Count(log, `msg="request refused"`)
	check.Equal(t, "lines written or counted", written+omitted, requests)
	check.Equal(t, "most are left out", omitted > written, true)
}
