package mbmsgw

import (
	"errors"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mbms"
)

type metrics struct {
	requests, restarts, terminations *prometheus.CounterVec
}

func newMetrics() metrics {
	return metrics{
		prometheus.NewCounterVec(prometheus.CounterOpts{
			Name: "msfc_sgmb_requests_total", Help: "Requests to an MBMS-GW, by result: success, a Diameter result code, other, not_sent or no_answer.",
		}, []string{"target", "operation", "result"}),
		prometheus.NewCounterVec(prometheus.CounterOpts{Name: "msfc_sgmb_restarts_total", Help: "Restarts in which an MBMS-GW lost sessions."}, []string{"target"}),
		prometheus.NewCounterVec(prometheus.CounterOpts{Name: "msfc_sgmb_terminations_total", Help: "Sessions that an MBMS-GW ended by itself."}, []string{"target"}),
	}
}

func (m metrics) count(target string, what action, err error) {
	result := "no_answer"
	code := resultOf(err)
	switch {
	case err == nil:
		result = "success"
	case errors.Is(err, errNotSent):
		result = "not_sent"
	case code >= diameter.CommandUnsupported && code < 6000:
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
func (all *Gateways) Metrics() []prometheus.Collector {
	var (
		up       = prometheus.NewDesc("msfc_sgmb_up", "Whether an MBMS-GW is connected and answers.", []string{"target"}, nil)
		sessions = prometheus.NewDesc("msfc_sgmb_sessions", "Sessions that an MBMS-GW has accepted, and is not known to have lost.", []string{"target"}, nil)
	)
	return []prometheus.Collector{all.metrics.requests, all.metrics.restarts, all.metrics.terminations, prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, g := range all.list() {
			out <- prometheus.MustNewConstMetric(up, prometheus.GaugeValue, float64(mbms.Bit(g.Status().Up)), g.name)
			out <- prometheus.MustNewConstMetric(sessions, prometheus.GaugeValue, float64(g.sessionsUp()), g.name)
		}
	})}
}
