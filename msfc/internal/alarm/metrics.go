package alarm

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/api"
)

// Collect counts the alarms that stand, by kind and severity.
func (m *Manager) Collect(metrics chan<- prometheus.Metric) {
	type labels struct {
		kind     string
		severity api.Severity
	}
	// The series of these kinds are always there, so that "no alarm" differs from "no data".
	counts := map[labels]int{}
	for _, kind := range healthKinds() {
		for _, severity := range api.Severities() {
			counts[labels{kind: string(kind), severity: severity}] = 0
		}
	}
	for _, a := range m.List() {
		counts[labels{kind: a.Kind, severity: a.Severity}]++
	}

	desc := prometheus.NewDesc("msfc_alarms", "Alarms that stand.", []string{"kind", "severity"}, nil)
	for l, count := range counts {
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(count), l.kind, string(l.severity))
	}
}
