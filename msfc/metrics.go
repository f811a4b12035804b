package msfc

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

// metrics reads the state at each scrape.
func metrics(rules *bearer.Service, userPlane *userplane.Pool) prometheus.Collector {
	var (
		tmgis   = prometheus.NewDesc("msfc_tmgis", "TMGIs that are not free.", nil, nil)
		bearers = prometheus.NewDesc("msfc_bearers", "Bearers, by state: scheduled, active or ending.", []string{"state"}, nil)
		legs    = prometheus.NewDesc("msfc_legs", "Legs, by state (up, missing, stale or dropped), and whether the core has said that they are on the air.", []string{"target", "state", "confirmed"}, nil)
		notices = prometheus.NewDesc("msfc_pending_notifications", "Expiries and bearer events that wait for their AS.", nil, nil)
		nodes   = prometheus.NewDesc("msfc_user_plane_up", "Whether a user plane takes new bearers.", []string{"node"}, nil)
	)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		gauge := func(desc *prometheus.Desc, value int, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
		}
		census := rules.Census()
		gauge(tmgis, census.TMGIs)
		gauge(notices, census.Notices)
		for _, state := range []bearer.State{bearer.Scheduled, bearer.Active, bearer.Ending} {
			gauge(bearers, census.Bearers[state], string(state))
		}
		for class, n := range census.Legs {
			gauge(legs, n, class.Target, string(class.State), strconv.FormatBool(class.Confirmed))
		}
		for node, up := range userPlane.Up() {
			value := 0
			if up {
				value = 1
			}
			gauge(nodes, value, node)
		}
	})
}
