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
		counter("msfc_core_requests_total", "Requests to a 5G core, by result: success, an HTTP status, not_sent or no_answer.", "target", "operation", "result"),
		counter("msfc_core_orphans_total", "Sessions that a core may keep, and whose Location is not known.", "target"),
		counter("msfc_core_notifications_total", "Requests to the notification endpoint, by the status of our answer.", "status"),
	}
}

func (m metrics) count(target, operation string, err error) {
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
func (c *Cores) Metrics() []prometheus.Collector {
	sessions := prometheus.NewDesc("msfc_core_sessions", "MBS sessions in a core, with those being made or deleted.", []string{"target"}, nil)
	up := prometheus.NewDesc("msfc_core_up", "Whether a core answered the last request. One that has not been asked has no series.", []string{"target"}, nil)
	return []prometheus.Collector{c.metrics.requests, c.metrics.orphans, c.metrics.notifications, prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, t := range c.list() {
			t.mu.Lock()
			n := len(t.byToken)
			last := t.lastOutcome
			t.mu.Unlock()
			out <- prometheus.MustNewConstMetric(sessions, prometheus.GaugeValue, float64(n), t.o().Name)
			if !last.at.IsZero() {
				out <- prometheus.MustNewConstMetric(up, prometheus.GaugeValue, map[bool]float64{true: 1}[last.err == nil], t.o().Name)
			}
		}
	})}
}
