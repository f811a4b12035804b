package e2e

import (
	"encoding/json"
	"fmt"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/need"
)

func runPromtool(t *testing.T, args ...string) {
	t.Helper()
	output, err := exec.CommandContext(t.Context(), need.Program(t, "promtool"), args...).CombinedOutput()
	if err != nil {
		t.Fatalf("promtool %s: %v\n%s", args, err, output)
	}
}

func TestEachAlertFiresWhenItShould(t *testing.T) {
	t.Parallel()
	rules := deployPath("prometheus/alerts.yaml")
	tests := deployPath("prometheus/alerts_test.yaml")
	runPromtool(t, "check", "rules", "--lint-fatal", rules)
	runPromtool(t, "test", "rules", tests)

	tested := findAll(`alertname: (\w+)`, readFile(tests))
	check.Equal(t, "the alerts that are tested", tested, findAll(`alert: (\w+)`, readFile(rules)))
}

// promQuery is a query of the dashboard or of an alert.
type promQuery struct {
	expression string
	// labels are those that its legend or its text shows.
	labels []string
}

func dashboardQueries(t *testing.T) []promQuery {
	text := readDeployFile("grafana/msf.json")
	var dashboard struct {
		Panels []struct {
			Targets []struct{ Expr, LegendFormat string }
		}
	}
	check.OK(t, json.Unmarshal([]byte(text), &dashboard))

	var queries []promQuery
	variables := strings.NewReplacer("$msfc", "msfc", "$msfu", "msfu", "$__rate_interval", "5m")
	for _, panel := range dashboard.Panels {
		for _, target := range panel.Targets {
			labels := findAll(`\{\{(\w+)\}\}`, target.LegendFormat)
			queries = append(queries, promQuery{expression: variables.Replace(target.Expr), labels: labels})
		}
	}
	// The dashboard's variables take their values from these metrics.
	for _, name := range findAll(`label_values\((\w+)`, text) {
		queries = append(queries, promQuery{expression: name})
	}
	return queries
}

func alertQueries() []promQuery {
	var queries []promQuery
	alerts := strings.Split(readDeployFile("prometheus/alerts.yaml"), "- alert:")[1:]
	for _, alert := range alerts {
		expression := findAll(`expr: (.*)`, alert)[0]
		queries = append(queries, promQuery{expression: expression, labels: findAll(`\$labels\.(\w+)`, alert)})
	}
	return queries
}

var comparison = regexp.MustCompile(` (==|>|<) [0-9.]+( \* \d+)?`)

// probe returns an expression that has a result only if the query has one with all its labels.
// The comparisons are taken out, since they are about values.
func (q promQuery) probe() string {
	expression := comparison.ReplaceAllString(q.expression, "")
	for _, label := range q.labels {
		// A result that has the label is marked with has="yes", and only marked results are kept.
		marked := fmt.Sprintf(`label_replace((%s), "has", "yes", %q, ".+")`, expression, label)
		kept := marked + ` and on (has) label_replace(vector(1), "has", "yes", "", "")`
		expression = fmt.Sprintf(`label_replace(%s, "has", "", "", "")`, kept)
	}
	return expression
}

// checkDashboardAndAlerts has Prometheus's own engine run their queries on real series. Each query
// must have a result with the labels that it shows, and each selector in it must select something.
func checkDashboardAndAlerts(t *testing.T, allSeries []string) {
	var probes []string
	for _, query := range slices.Concat(dashboardQueries(t), alertQueries()) {
		selectors := findAll(`\b(msf[cu]_\w+(?:\{[^}]*\})?)`, query.expression)
		probes = append(probes, query.probe())
		probes = append(probes, selectors...)
	}
	slices.Sort(probes)
	probes = slices.Compact(probes)
	check.Equal(t, "there are queries", len(probes) > 60, true)

	var test strings.Builder
	test.WriteString("tests:\n- interval: 1m\n  input_series:\n")
	for _, series := range allSeries {
		fmt.Fprintf(&test, "  - {series: %q, values: 1+1x5}\n", series)
	}
	test.WriteString("  promql_expr_test:\n")
	for _, probe := range probes {
		const hasAResult = "  - {expr: %q, eval_time: 5m, exp_samples: [{labels: '{}', value: 1}]}\n"
		fmt.Fprintf(&test, hasAResult, "group("+probe+")")
	}
	runPromtool(t, "test", "rules", writeTempFile(t, "queries.yaml", test.String()))
}
