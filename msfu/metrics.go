package msfu

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/dataplane"
)

// metrics reads the engine at each scrape.
func metrics(engine *dataplane.Engine, ports int) prometheus.Collector {
	var (
		info     = prometheus.NewDesc("msfu_engine_info", "The engine in use.", []string{"engine"}, nil)
		capacity = prometheus.NewDesc("msfu_ports", "Ports in the MB2-U range.", nil, nil)
		bearers  = prometheus.NewDesc("msfu_bearers", "Bearers being forwarded.", nil, nil)
		legs     = prometheus.NewDesc("msfu_legs", "Legs, by the path that serves them: xdp, socket, or none while down.", []string{"path"}, nil)
		received = prometheus.NewDesc("msfu_received_packets_total", "Datagrams that arrived on the port of a bearer.", []string{"path"}, nil)
		sent     = prometheus.NewDesc("msfu_sent_packets_total", "Copies given to an interface.", []string{"path"}, nil)
		dropped  = prometheus.NewDesc("msfu_dropped_packets_total", "Datagrams or copies dropped.", []string{"path", "reason"}, nil)
	)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		gauge := func(desc *prometheus.Desc, value int, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
		}
		counter := func(desc *prometheus.Desc, value uint64, labels ...string) {
			out <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
		}
		stats, err := engine.Stats()
		if err != nil {
			out <- prometheus.NewInvalidMetric(received, err)
			return
		}
		gauge(info, 1, string(engine.Kind()))
		gauge(capacity, ports)
		gauge(bearers, stats.Bearers)
		gauge(legs, stats.LegsDown, "none")
		for path, n := range stats.Legs {
			gauge(legs, n, string(path))
		}
		for path, c := range stats.Packets {
			counter(received, c.Received, string(path))
			counter(sent, c.Sent, string(path))
			for reason, n := range c.Dropped {
				counter(dropped, n, string(path), dataplane.Reason(reason).String())
			}
		}
	})
}
