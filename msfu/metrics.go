package msfu

import (
	"errors"
	"net"
	"strconv"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/dataplane"
)

// scrape takes the samples of one Prometheus scrape.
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
		packets: newDesc(name+"_packets_total", what+".", labels...),
		bytes:   newDesc(name+"_bytes_total", what+", in bytes of MB2-U payload.", labels...),
	}
}

func newDesc(name, help string, labels ...string) *prometheus.Desc {
	return prometheus.NewDesc(name, help, labels, nil)
}

func (s scrape) tally(desc tallyDesc, t dataplane.Tally, labels ...string) {
	s.counter(desc.packets, t.Packets, labels...)
	s.counter(desc.bytes, t.Bytes, labels...)
}

// engineMetrics has the series of the whole node. It reads the engine at each scrape.
type engineMetrics struct {
	plane *dataPlane

	info, address, address6, capacity, bearers, legs, entries, dropped *prometheus.Desc
	received, sent                                                     tallyDesc
}

func newEngineMetrics(plane *dataPlane) prometheus.Collector {
	m := &engineMetrics{
		plane:    plane,
		info:     newDesc("msfu_engine_info", "The engine in use.", "engine"),
		address:  newDesc("msfu_address_info", "The MB2-U address that is served.", "address"),
		address6: newDesc("msfu_address6_info", "The IPv6 address that is served beside an IPv4 one.", "address"),
		capacity: newDesc("msfu_ports", "Ports in the MB2-U range."),
		bearers:  newDesc("msfu_bearers", "Bearers being forwarded."),
		legs:     newDesc("msfu_legs", "Legs, by the path that serves them: xdp, socket, or none while down.", "path"),
		entries:  newDesc("msfu_xdp_entries", "Plans, next hops, lists of senders and fan-outs in the XDP maps."),
		received: newTallyDesc("msfu_received", "Datagrams that arrived on the port of a bearer", "path"),
		sent:     newTallyDesc("msfu_sent", "Copies given to an interface", "path"),
		dropped:  newDesc("msfu_dropped_packets_total", "Datagrams or copies dropped.", "path", "reason"),
	}
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { m.collect(out) })
}

func (m *engineMetrics) collect(s scrape) {
	ports := m.plane.options.Ports
	s.gauge(m.capacity, int(ports[1]-ports[0])+1)

	addr, engine := m.plane.current()
	if engine == nil {
		s.gauge(m.bearers, 0)
		return
	}
	stats, err := engine.Stats()
	if errors.Is(err, net.ErrClosed) {
		s.gauge(m.bearers, 0)
		return
	}
	if err != nil {
		s <- prometheus.NewInvalidMetric(m.dropped, err)
		return
	}

	s.gauge(m.info, 1, string(engine.Kind()))
	s.gauge(m.address, 1, addr.String())
	addr6 := engine.Addr6()
	if addr6.IsValid() {
		s.gauge(m.address6, 1, addr6.String())
	}
	s.gauge(m.bearers, stats.Bearers)
	s.gauge(m.entries, stats.Entries)
	s.gauge(m.legs, stats.LegsDown, "none")
	for path, count := range stats.Legs {
		s.gauge(m.legs, count, string(path))
	}
	for path, counters := range stats.Packets {
		s.tally(m.received, counters.Received, string(path))
		s.tally(m.sent, counters.Sent, string(path))
		for reason, count := range counters.Dropped {
			s.counter(m.dropped, count, string(path), dataplane.Reason(reason).String())
		}
	}
}

// bearerMetrics has series for each bearer and leg.
type bearerMetrics struct {
	plane          *dataPlane
	received, sent tallyDesc
	dropped        *prometheus.Desc
}

func newBearerMetrics(plane *dataPlane) prometheus.Collector {
	m := &bearerMetrics{
		plane:    plane,
		received: newTallyDesc("msfu_bearer_received", "Datagrams that arrived for one bearer", "port"),
		sent:     newTallyDesc("msfu_leg_sent", "Copies sent on one leg", "port", "to"),
		dropped: newDesc("msfu_bearer_dropped_packets_total", "Datagrams or copies of one bearer dropped.",
			"port", "reason"),
	}
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { m.collect(out) })
}

func (m *bearerMetrics) collect(s scrape) {
	_, engine := m.plane.current()
	if engine == nil {
		return
	}
	ports := m.plane.options.Ports
	for port := int(ports[0]); port <= int(ports[1]); port++ {
		if usage, found := engine.Usage(uint16(port)); found {
			m.collectBearer(s, strconv.Itoa(port), usage)
		}
	}
}

func (m *bearerMetrics) collectBearer(s scrape, port string, usage dataplane.Usage) {
	s.tally(m.received, usage.Received, port)
	for reason, count := range usage.Dropped {
		if count > 0 {
			s.counter(m.dropped, count, port, dataplane.Reason(reason).String())
		}
	}
	for to, tally := range byDestination(usage.Legs) {
		s.tally(m.sent, tally, port, to)
	}
}

// byDestination adds up the legs that go to one place, since a series may appear only once.
func byDestination(legs []dataplane.LegUsage) map[string]dataplane.Tally {
	sums := map[string]dataplane.Tally{}
	for _, leg := range legs {
		to := leg.Interface
		if leg.Tunnel.IsValid() {
			to = leg.Tunnel.String()
		}
		sum := sums[to]
		sum.Add(leg.Sent)
		sums[to] = sum
	}
	return sums
}
