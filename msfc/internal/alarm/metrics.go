package alarm

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/api"
)

// collect counts the alarms that stand, by kind and severity.
func (m *Manager) collect(metrics chan<- prometheus.Metric) {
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
		severity := string(l.severity)
		metrics <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(count), l.kind, severity)
	}
}

// Collect gives the metrics of the alarms, and of each receiver that is configured.
func (n *Notifier) Collect(metrics chan<- prometheus.Metric) {
	n.manager.collect(metrics)
	pendingDesc := prometheus.NewDesc("msfc_alarm_notifications_pending",
		"Raises and clears that wait for a receiver.", []string{"receiver"}, nil)
	totalDesc := prometheus.NewDesc("msfc_alarm_notifications_total",
		"Raises and clears that were delivered or dropped, and attempts that failed.",
		[]string{"receiver", "result"}, nil)

	for _, o := range n.outlets() {
		o.mu.Lock()
		isConfigured := o.receiver != nil
		pending := len(o.queue.items)
		totals := map[string]int{
			"delivered": o.counts.delivered,
			"failed":    o.counts.failed,
			"dropped":   o.counts.dropped,
		}
		o.mu.Unlock()
		if !isConfigured {
			continue
		}
		metrics <- prometheus.MustNewConstMetric(pendingDesc, prometheus.GaugeValue, float64(pending), o.name)
		for result, total := range totals {
			metrics <- prometheus.MustNewConstMetric(totalDesc, prometheus.CounterValue, float64(total), o.name, result)
		}
	}
}
