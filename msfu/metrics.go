package msfu

import (
	"errors"
	"net"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/dataplane"
)

// scrape takes the samples of one.
type scrape chan<- prometheus.Metric

func (s scrape) gauge(desc *prometheus.Desc, value int, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.GaugeValue, float64(value), labels...)
}

func (s scrape) counter(desc *prometheus.Desc, value uint64, labels ...string) {
	s <- prometheus.MustNewConstMetric(desc, prometheus.CounterValue, float64(value), labels...)
}

// tallyDesc describes the two counters of a [dataplane.Tally].
type tallyDesc struct{ packets, bytes *prometheus.Desc }

func newTallyDesc(name, what string, labels ...string) tallyDesc {
	return tallyDesc{
		prometheus.NewDesc(name+"_packets_total", what+".", labels, nil),
		prometheus.NewDesc(name+"_bytes_total", what+", in bytes of MB2-U payload.", labels, nil),
	}
}

func (s scrape) tally(desc tallyDesc, t dataplane.Tally, labels ...string) {
	s.counter(desc.packets, t.Packets, labels...)
	s.counter(desc.bytes, t.Bytes, labels...)
}

// metrics reads the engine at each scrape.
func metrics(p *plane) prometheus.Collector {
	var (
		info     = prometheus.NewDesc("msfu_engine_info", "The engine in use.", []string{"engine"}, nil)
		address  = prometheus.NewDesc("msfu_address_info", "The MB2-U address that is served.", []string{"address"}, nil)
		capacity = prometheus.NewDesc("msfu_ports", "Ports in the MB2-U range.", nil, nil)
		bearers  = prometheus.NewDesc("msfu_bearers", "Bearers being forwarded.", nil, nil)
		legs     = prometheus.NewDesc("msfu_legs", "Legs, by the path that serves them: xdp, socket, or none while down.", []string{"path"}, nil)
		entries  = prometheus.NewDesc("msfu_xdp_entries", "Plans, next hops, lists of senders and fan-outs in the XDP maps.", nil, nil)
		received = newTallyDesc("msfu_received", "Datagrams that arrived on the port of a bearer", "path")
		sent     = newTallyDesc("msfu_sent", "Copies given to an interface", "path")
		dropped  = prometheus.NewDesc("msfu_dropped_packets_total", "Datagrams or copies dropped.", []string{"path", "reason"}, nil)
	)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := scrape(out)
		ports := p.options.Ports
		s.gauge(capacity, int(ports[1]-ports[0])+1)
		stats := dataplane.Stats{}
		err := net.ErrClosed
		addr, engine := p.current()
		if engine != nil {
			stats, err = engine.Stats()
		}
		if errors.Is(err, net.ErrClosed) {
			s.gauge(bearers, 0)
			return
		} else if err != nil {
			out <- prometheus.NewInvalidMetric(dropped, err)
			return
		}
		s.gauge(info, 1, string(engine.Kind()))
		s.gauge(address, 1, addr.String())
		s.gauge(bearers, stats.Bearers)
		s.gauge(entries, stats.Entries)
		s.gauge(legs, stats.LegsDown, "none")
		for path, n := range stats.Legs {
			s.gauge(legs, n, string(path))
		}
		for path, c := range stats.Packets {
			s.tally(received, c.Received, string(path))
			s.tally(sent, c.Sent, string(path))
			for reason, n := range c.Dropped {
				s.counter(dropped, n, string(path), dataplane.Reason(reason).String())
			}
		}
	})
}

// bearerMetrics has series for each bearer and leg.
func bearerMetrics(p *plane) prometheus.Collector {
	var (
		received = newTallyDesc("msfu_bearer_received", "Datagrams that arrived for one bearer", "port")
		sent     = newTallyDesc("msfu_leg_sent", "Copies sent on one leg", "port", "to")
		dropped  = prometheus.NewDesc("msfu_bearer_dropped_packets_total", "Datagrams or copies of one bearer dropped.", []string{"port", "reason"}, nil)
	)
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) {
		s := scrape(out)
		ports := p.options.Ports
		_, engine := p.current()
		for number := int(ports[0]); engine != nil && number <= int(ports[1]); number++ {
			usage, found := engine.Usage(uint16(number))
			if !found {
				continue
			}
			port := strconv.Itoa(number)
			s.tally(received, usage.Received, port)
			for reason, n := range usage.Dropped {
				if n > 0 {
					s.counter(dropped, n, port, dataplane.Reason(reason).String())
				}
			}
			for to, tally := range byDestination(usage.Legs) {
				s.tally(sent, tally, port, to)
			}
		}
	})
}

// byDestination adds up the legs that go to one place, since a series may appear only once.
func byDestination(legs []dataplane.LegUsage) map[string]dataplane.Tally {
	sums := map[string]dataplane.Tally{}
	for _, leg := range legs {
		to := leg.Interface
		if leg.Tunnel.IsValid() {
			to = leg.Tunnel.String()
		}
		leg.Sent.Add(sums[to])
		sums[to] = leg.Sent
	}
	return sums
}
