package msfc

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/store"
)

var (
	leaderDesc  = describe("msfc_leader", "Whether this msfc leads.")
	termsDesc   = describe("msfc_terms_total", "Times that this process has begun to lead.")
	storeUpDesc = describe("msfc_store_up", "Whether the state can be reached.")

	storeFailuresDesc = describe("msfc_store_failures_total",
		"Transactions that have failed since this process last began to lead.")
	storeWritableDesc = describe("msfc_store_writable", "Whether the store takes every change.")
	storeSizeDesc     = describe("msfc_store_size_bytes", "The size of the state's disk, or etcd's quota.")
	storeFreeDesc     = describe("msfc_store_free_bytes", "What is left of the state's disk, or of etcd's quota.")

	tmgisDesc   = describe("msfc_tmgis", "TMGIs that are not free.")
	bearersDesc = describe("msfc_bearers", "Bearers, by state: scheduled, active or ending.", "state")
	legsDesc    = describe("msfc_legs",
		"Legs, by state (up, missing, stale or dropped), and whether the core has said that they are on the air.",
		"target", "state", "confirmed")
	bearersLostDesc = describe("msfc_bearers_lost_total",
		"Bearers that have ended without a request from their AS, since this process last began to lead.", "cause")
	noticesDesc     = describe("msfc_pending_notifications", "Expiries and bearer events that wait for their AS.")
	userPlaneUpDesc = describe("msfc_user_plane_up",
		"Whether a user plane is associated, and has all its bearers.", "node")
)

func describe(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

// scrape takes the metrics of one request for them.
type scrape chan<- prometheus.Metric

func (s scrape) gauge(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, value, labels...)
}

func (s scrape) counter(desc *prometheus.Desc, value float64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, value, labels...)
}

func (s scrape) collect(collectors []prometheus.Collector) {
	for _, collector := range collectors {
		collector.Collect(s)
	}
}

// collectMetrics reads the state at each scrape. A standby has only the metrics of its role and its peers.
func (g *gateway) collectMetrics(metrics chan<- prometheus.Metric) {
	out := scrape(metrics)
	l := g.leadership.Load()
	out.gauge(leaderDesc, oneIf(l != nil))
	out.gauge(storeUpDesc, oneIf(g.etcdError() == nil))
	out.counter(termsDesc, float64(g.timesLed.Load()))
	g.notifier.Collect(out)
	g.records.Collect(out)
	server := g.server.Load()
	if server != nil {
		out.collect(server.Metrics())
	}
	if l == nil {
		return
	}

	collectStore(out, l.state)
	out.collect(l.drivers.metrics())
	collectBearers(out, l.rules.Counts())
	collectHealth(out, l.health)
	for node, up := range l.userPlane.Up() {
		out.gauge(userPlaneUpDesc, oneIf(up), node)
	}
}

func collectStore(out scrape, state *store.Store) {
	out.counter(storeFailuresDesc, float64(state.Failures()))
	out.gauge(storeWritableDesc, oneIf(state.Writable() == nil))
	space := state.Space()
	if space.Size > 0 {
		out.gauge(storeSizeDesc, float64(space.Size))
		out.gauge(storeFreeDesc, float64(space.Free))
	}
}

func collectBearers(out scrape, counts bearer.Counts) {
	out.gauge(tmgisDesc, float64(counts.TMGIs))
	out.gauge(noticesDesc, float64(counts.Notices))
	for _, state := range []model.State{model.Scheduled, model.Active, model.Ending} {
		out.gauge(bearersDesc, float64(counts.Bearers[state]), string(state))
	}
	for _, cause := range []model.Cause{model.ByExpiry, model.ByTarget, model.ByUserPlane, model.ByOperator} {
		out.counter(bearersLostDesc, float64(counts.Lost[cause]), string(cause))
	}
	for key, count := range counts.Legs {
		out.gauge(legsDesc, float64(count), key.Target, string(key.State), strconv.FormatBool(key.Confirmed))
	}
}

func oneIf(condition bool) float64 {
	if condition {
		return 1
	}
	return 0
}
