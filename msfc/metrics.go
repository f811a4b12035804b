package msfc

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/model"
)

// metrics reads the state at each scrape. A standby has only those of its role and peers.
func (g *gateway) metrics() prometheus.Collector {
	var (
		leader   = prometheus.NewDesc("msfc_leader", "Whether this msfc leads.", nil, nil)
		terms    = prometheus.NewDesc("msfc_terms_total", "Times that this process has begun to lead.", nil, nil)
		storeUp  = prometheus.NewDesc("msfc_store_up", "Whether the state can be reached.", nil, nil)
		failures = prometheus.NewDesc("msfc_store_failures_total", "Transactions that have failed in this term.", nil, nil)
		writable = prometheus.NewDesc("msfc_store_writable", "Whether the store takes every change.", nil, nil)
		size     = prometheus.NewDesc("msfc_store_size_bytes", "The size of the state's disk, or etcd's quota.", nil, nil)
		free     = prometheus.NewDesc("msfc_store_free_bytes", "What is left of the state's disk, or of etcd's quota.", nil, nil)
		tmgis    = prometheus.NewDesc("msfc_tmgis", "TMGIs that are not free.", nil, nil)
		bearers  = prometheus.NewDesc("msfc_bearers", "Bearers, by state: scheduled, active or ending.", []string{"state"}, nil)
		legs     = prometheus.NewDesc("msfc_legs", "Legs, by state (up, missing, stale or dropped), and whether the core has said that they are on the air.", []string{"target", "state", "confirmed"}, nil)
		lost     = prometheus.NewDesc("msfc_bearers_lost_total", "Bearers that have ended in this term without their AS's asking.", []string{"cause"}, nil)
		notices  = prometheus.NewDesc("msfc_pending_notifications", "Expiries and bearer events that wait for their AS.", nil, nil)
		nodes    = prometheus.NewDesc("msfc_user_plane_up", "Whether a user plane is associated, and has all its bearers.", []string{"node"}, nil)
	)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		gauge := func(desc *prometheus.Desc, value int, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
		}
		collect := func(collectors []prometheus.Collector) {
			for _, c := range collectors {
				c.Collect(out)
			}
		}
		t := g.current()
		gauge(leader, oneIf(t != nil))
		gauge(storeUp, oneIf(g.cluster == nil || g.cluster.Trouble() == nil))
		out <- prometheus.MustNewConstMetric(terms, prometheus.CounterValue, float64(g.terms.Load()))
		server := g.server.Load()
		if server != nil {
			collect(server.Metrics())
		}
		if t == nil {
			return
		}
		out <- prometheus.MustNewConstMetric(failures, prometheus.CounterValue, float64(t.state.Failures()))
		gauge(writable, oneIf(t.state.Writable() == nil))
		space := t.state.Space()
		if space.Size > 0 {
			out <- prometheus.MustNewConstMetric(size, prometheus.GaugeValue, float64(space.Size))
			out <- prometheus.MustNewConstMetric(free, prometheus.GaugeValue, float64(space.Free))
		}
		collect(t.drivers.metrics())
		census := t.rules.Census()
		gauge(tmgis, census.TMGIs)
		gauge(notices, census.Notices)
		for _, state := range []model.State{model.Scheduled, model.Active, model.Ending} {
			gauge(bearers, census.Bearers[state], string(state))
		}
		for _, cause := range []model.Cause{model.ByExpiry, model.ByTarget, model.ByUserPlane, model.ByOperator} {
			out <- prometheus.MustNewConstMetric(lost, prometheus.CounterValue, float64(census.Lost[cause]), string(cause))
		}
		for class, n := range census.Legs {
			gauge(legs, n, class.Target, string(class.State), strconv.FormatBool(class.Confirmed))
		}
		for node, up := range t.userPlane.Up() {
			gauge(nodes, oneIf(up), node)
		}
	})
}

func oneIf(holds bool) int {
	if holds {
		return 1
	}
	return 0
}
