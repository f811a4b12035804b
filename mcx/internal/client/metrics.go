package client

import "github.com/prometheus/client_golang/prometheus"

type collector struct {
	client                         *Client
	heard, listens, waiting, paged *prometheus.Desc
}

// Collector returns the metrics.
func (c *Client) Collector() prometheus.Collector {
	return collector{
		client: c,
		heard: prometheus.NewDesc("msfmcx_heard_packets_total",
			"Packets of voice, by the way they came.", []string{"path"}, nil),
		listens: prometheus.NewDesc("msfmcx_listening_bearers",
			"Bearers that the client has reported listening to.", nil, nil),
		waiting: prometheus.NewDesc("msfmcx_waiting_reports", "Reports that have not been answered.", nil, nil),
		paged: prometheus.NewDesc("msfmcx_paged_total",
			"Application Paging messages for the client's groups.", nil, nil),
	}
}

func (c collector) Describe(to chan<- *prometheus.Desc) { prometheus.DescribeByCollect(c, to) }

func (c collector) Collect(to chan<- prometheus.Metric) {
	state := c.client.State()
	paths := map[string]uint64{}
	for _, h := range state.Heard {
		paths["bearer"] += h.Bearer
		paths["recovered"] += h.Recovered
		paths["unicast"] += h.Unicast
		paths["duplicate"] += h.Duplicates
	}
	for path, n := range paths {
		to <- prometheus.MustNewConstMetric(c.heard, prometheus.CounterValue, float64(n), path)
	}

	var listens float64
	for _, b := range state.Bearers {
		if b.Listening {
			listens++
		}
	}
	to <- prometheus.MustNewConstMetric(c.listens, prometheus.GaugeValue, listens)
	to <- prometheus.MustNewConstMetric(c.waiting, prometheus.GaugeValue, float64(state.Waiting))

	var paged uint64
	for _, n := range state.Paged {
		paged += n
	}
	to <- prometheus.MustNewConstMetric(c.paged, prometheus.CounterValue, float64(paged))
}
