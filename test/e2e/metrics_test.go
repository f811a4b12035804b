package e2e

import (
	"fmt"
	"io/fs"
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
	"github.com/msf-gateway/msf/test/wire"
)

// sendMixedTraffic sends good and bad requests, whose names and numbers differ in each round.
func (as *appServer) sendMixedTraffic(round int) {
	as.expectUnknownPeer(fmt.Sprint("unknown", round))
	otherAS := as.connectRaw(fmt.Sprintf("as%d.example.net", round+2))
	otherAS.Expect(resultAuthorizationRejected, wire.GAR(fmt.Sprint("other", round)))
	as.tryActivate(uint16(1000 + round))

	bearer := as.activate(uint16(1 + round))
	as.expectEvent(mb2.EventActivated)
	as.expectVoiceAtSiteA(bearer.Address)

	_, err := as.MSFC.Get(as.Context(), fmt.Sprint("/page", round))
	check.Equal(as, "a page that is not there fails", err != nil, true)
	as.awaitMetric(as.MSFC, pendingNotifications, 0)
}

// scrape returns MSF's own series of both programs, with the labels that Prometheus would add.
func (r *rig) scrape() []string {
	var all []string
	for _, daemon := range []*lab.Daemon{r.MSFC, r.MSFU} {
		for series := range check.Must(daemon.Metrics(r.Context())) {
			name, labels, _ := strings.Cut(strings.TrimSuffix(series, "}"), "{")
			if strings.HasPrefix(name, "msf") {
				all = append(all, fmt.Sprintf(`%s{job=%q,instance="one",%s}`, name, daemon.Name, labels))
			}
		}
	}
	slices.Sort(all)
	return all
}

// withoutLateSeries leaves out those that appear with the first of their few values, which may be at any time.
func withoutLateSeries(all []string) []string {
	return slices.DeleteFunc(slices.Clone(all), func(series string) bool {
		countsTargetRequests := strings.Contains(series, "_requests_total{") && strings.Contains(series, "target=")
		followsState := strings.HasPrefix(series, "msfc_alarms{") || strings.HasPrefix(series, "msfc_legs{")
		return countsTargetRequests || followsState
	})
}

// lintMetrics checks the metrics of some programs by Prometheus's rules, and looks for each in the manual.
func (r *rig) lintMetrics(daemons ...*lab.Daemon) {
	manual := readManual(r)
	for _, daemon := range daemons {
		page := check.Must(daemon.Get(r.Context(), "/metrics"))
		problems := check.Must(promlint.New(strings.NewReader(page)).Lint())
		check.Equal(r, "lint of "+daemon.Name, problems, nil)

		for _, name := range findAll(`# TYPE (msf\w+)`, page) {
			isDocumented := strings.Contains(manual, "`"+name+"`") || strings.Contains(manual, "`"+name+"{")
			if !isDocumented {
				r.Errorf("the manual lacks %s", name)
			}
		}
	}
}

// readManual returns every page under docs, as one text.
func readManual(tb testing.TB) string {
	var manual strings.Builder
	err := filepath.WalkDir(filepath.Join(need.Root(), "docs"), func(path string, _ fs.DirEntry, err error) error {
		if err == nil && filepath.Ext(path) == ".md" {
			manual.WriteString(readFile(path))
		}
		return err
	})
	check.OK(tb, err)
	return manual.String()
}

func TestMetricsFitTheirReaders(t *testing.T) {
	r := newRig(t)
	core := check.Must(r.AddFiveG(acceptsLocalTMGIs))
	absentCore := fmt.Sprintf(`{name: away, type: mb-smf, url: "http://%s"}`, core.CoreHost.At(9))
	gateway := r.newBareMBMSGW(core.CoreHost)
	r.setList("targets", tunnelToSiteA, mbSMFTarget(core), absentCore, bareMBMSGWTarget(gateway, ""))
	r.set("diameter.tls", pki.NewAuthority().Write(t.TempDir(), lab.GatewayHost).YAML())
	r.setList("diameter.peers", directPeer(as1), directPeer(as2), directPeer("as3.example.net"))
	as := r.startAndConnect()
	r.awaitMetric(r.MSFC, sgmbUp, 1)

	as.sendMixedTraffic(0)
	before := r.scrape()
	as.sendMixedTraffic(1)
	series := r.scrape()
	check.Equal(t, "the series after more traffic", withoutLateSeries(series), withoutLateSeries(before))

	// Each of these takes its values from the configuration, or from a fixed set.
	boundedLabels := []string{
		"address", "cause", "code", "confirmed", "engine", "health", "instance", "job", "key", "kind", "le",
		"node", "operation", "path", "peer", "reason", "result", "severity", "state", "status", "target",
	}
	check.Equal(t, "labels", findAll(`[{,](\w+)="`, strings.Join(series, "")), boundedLabels)

	r.MSFU.Set("admin.bearer_metrics", "true")
	r.restart(r.MSFU)
	r.awaitTMGIsAndBearers(2, 2)
	r.lintMetrics(r.MSFC, r.MSFU)

	// Only an admin endpoint with TLS gives msfu a certificate, and both programs share that code.
	i := slices.IndexFunc(series, func(s string) bool { return strings.HasPrefix(s, "msfc_certificate") })
	msfuCertificate := strings.ReplaceAll(series[i], "msfc", "msfu")
	checkDashboardAndAlerts(t, append(series, msfuCertificate, `up{job="msfc",instance="one"}`))
}

func TestAFloodOfBadRequestsIsCountedAndNotLogged(t *testing.T) {
	const requests = 3000
	r := newRig(t)
	r.start()
	peer := r.connectRaw(as1)
	for i := range requests {
		peer.Expect(resultAuthorizationRejected, wire.GAR(fmt.Sprint("unknown", i)))
	}
	check.OK(t, peer.Close())
	check.OK(t, r.MSFC.Stop())

	log := r.MSFC.Log()
	summary := regexp.MustCompile(`left out" count=(\d+) message="request refused" peer=` + as1)
	var omitted int
	for _, match := range summary.FindAllStringSubmatch(log, -1) {
		omitted += check.Must(strconv.Atoi(match[1]))
	}
	written := strings.Count(log, `msg="request refused"`)
	check.Equal(t, "lines written or counted", written+omitted, requests)
	check.Equal(t, "most are left out", omitted > written, true)
}
