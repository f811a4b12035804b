package mb2server

import (
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/internal/diameter"
)

type metrics struct {
	requests, operations, notifications *prometheus.CounterVec
	duplicates                          prometheus.Counter
	duration                            prometheus.Histogram
}

func newMetrics() metrics {
	counter := func(name, help string, labels ...string) *prometheus.CounterVec {
		return prometheus.NewCounterVec(prometheus.CounterOpts{Name: name, Help: help}, labels)
	}
	m := metrics{
		requests:      counter("msfc_mb2_requests_total", "MB2-C requests answered, by Result-Code.", "code"),
		operations:    counter("msfc_mb2_operations_total", "Operations within MB2-C requests.", "operation", "result"),
		notifications: counter("msfc_mb2_notifications_total", "Attempts to send a notification.", "result"),
		duplicates: prometheus.NewCounter(prometheus.CounterOpts{
			Name: "msfc_mb2_duplicates_total",
			Help: "Requests that were recognized as retransmissions.",
		}),
		duration: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name:    "msfc_mb2_request_duration_seconds",
			Help:    "Time from a request to its answer.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 15),
		}),
	}

	// An alert misses the first event of a series that does not start at 0.
	for _, code := range []int{diameter.Success, diameter.TooBusy} {
		m.requests.WithLabelValues(strconv.Itoa(code))
	}
	for _, operation := range []string{"allocate", "refresh", "deallocate", "activate", "modify", "deactivate"} {
		for _, result := range []string{"success", "resources", "system_error"} {
			m.operations.WithLabelValues(operation, result)
		}
	}
	return m
}

// Metrics returns the server's collectors.
func (s *Server) Metrics() []prometheus.Collector {
	connectedDesc := prometheus.NewDesc("msfc_peer_connected",
		"Whether a peer that can connect has a usable connection.",
		[]string{"peer"}, nil)
	gauges := prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		for _, peer := range s.settings().Peers {
			canConnect := len(peer.From) > 0 || peer.Connect.Host != ""
			if !canConnect {
				continue
			}
			var connected float64
			if s.node.Conn(peer.Host) != nil {
				connected = 1
			}
			out <- prometheus.MustNewConstMetric(connectedDesc, prometheus.GaugeValue, connected, peer.Host)
		}
	})
	m := s.metrics
	return []prometheus.Collector{m.requests, m.operations, m.notifications, m.duplicates, m.duration, gauges}
}
