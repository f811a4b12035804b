package mbmsgw

import (
	"errors"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/diameter"
)

type metrics struct {
	requests, restarts, terminations *prometheus.CounterVec
}

func newMetrics() metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	return metrics{
		requests: counter("msfc_sgmb_requests_total",
			"Requests to an MBMS-GW, by result: success, a Diameter result code, other, not_sent or no_answer.",
			"target", "operation", "result"),
		restarts:     counter("msfc_sgmb_restarts_total", "Restarts in which an MBMS-GW lost sessions.", "target"),
		terminations: counter("msfc_sgmb_terminations_total", "Sessions that an MBMS-GW ended by itself.", "target"),
	}
}

func (m metrics) countRequest(target string, what action, err error) {
	result := "no_answer"
	code := resultOf(err)
	// Only the error codes of RFC 6733's classes become labels, which bounds the number of series.
	isErrorCode := code >= diameter.CommandUnsupported && code < 6000
	switch {
	case err == nil:
		result = "success"
	case errors.Is(err, errNotSent):
		result = "not_sent"
	case isErrorCode:
		result = strconv.Itoa(int(code))
	case code != 0:
		result = "other"
	}
	m.requests.WithLabelValues(target, what.String(), result).Inc()
}

func (m metrics) forget(target string) {
	for _, counters := range []*prometheus.CounterVec{m.requests, m.restarts, m.terminations} {
		counters.DeletePartialMatch(prometheus.Labels{"target": target})
	}
}

// Metrics returns the collectors.
func (d *Driver) Metrics() []prometheus.Collector {
	upDesc := prometheus.NewDesc("msfc_sgmb_up",
		"Whether an MBMS-GW is connected and answers.",
		[]string{"target"}, nil)
	sessionsDesc := prometheus.NewDesc("msfc_sgmb_sessions",
		"Sessions that an MBMS-GW has accepted, and is not known to have lost.",
		[]string{"target"}, nil)

	gauges := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, g := range d.allGateways() {
			var up float64
			if g.Status().Up {
				up = 1
			}
			out <- prometheus.MustNewConstMetric(upDesc, prometheus.GaugeValue, up, g.name)
			out <- prometheus.MustNewConstMetric(sessionsDesc, prometheus.GaugeValue, float64(g.sessionsUp()), g.name)
		}
	})
	return []prometheus.Collector{d.metrics.requests, d.metrics.restarts, d.metrics.terminations, gauges}
}
