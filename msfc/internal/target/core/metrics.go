package core

import (
	"errors"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

type metrics struct {
	requests, orphans, notifications *prometheus.CounterVec
}

func newMetrics() metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return metrics{
		requests: counter("msfc_core_requests_total",
			"Requests to a 5G core, by result: success, an HTTP status, not_sent or no_answer.",
			"target", "operation", "result"),
		orphans: counter("msfc_core_orphans_total",
			"Sessions that a core may keep, and whose Location is not known.",
			"target"),
		notifications: counter("msfc_core_notifications_total",
			"Requests to the notification endpoint, by the status of our answer.",
			"status"),
	}
}

func (m metrics) countRequest(target, operation string, err error) {
	result := "no_answer"
	status := sbi.ProblemIn(err).Status
	switch {
	case err == nil:
		result = "success"
	case errors.Is(err, sbi.ErrNotSent):
		result = "not_sent"
	case status != 0:
		result = strconv.Itoa(status)
	}
	m.requests.WithLabelValues(target, operation, result).Inc()
}

// Metrics returns the collectors.
func (d *Driver) Metrics() []prometheus.Collector {
	sessionsDesc := prometheus.NewDesc("msfc_core_sessions",
		"MBS sessions in a core, with those being made or deleted.",
		[]string{"target"}, nil)
	upDesc := prometheus.NewDesc("msfc_core_up",
		"Whether a core answered the last request. One that has not been asked has no series.",
		[]string{"target"}, nil)

	gauges := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, t := range d.allTargets() {
			t.mu.Lock()
			sessions := len(t.byToken)
			last := t.lastOutcome
			t.mu.Unlock()

			name := t.settings().Name
			out <- prometheus.MustNewConstMetric(sessionsDesc, prometheus.GaugeValue, float64(sessions), name)
			if last.at.IsZero() {
				continue
			}
			var up float64
			if last.err == nil {
				up = 1
			}
			out <- prometheus.MustNewConstMetric(upDesc, prometheus.GaugeValue, up, name)
		}
	})
	return []prometheus.Collector{d.metrics.requests, d.metrics.orphans, d.metrics.notifications, gauges}
}
