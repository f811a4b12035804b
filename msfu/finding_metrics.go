package msfu

import (
	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
)

// findingMetrics counts the bearers and the legs with which something is wrong.
type findingMetrics struct {
	plane         *dataPlane
	bearers, legs *prometheus.Desc
}

func newFindingMetrics(plane *dataPlane) prometheus.Collector {
	m := &findingMetrics{
		plane:   plane,
		bearers: newDesc("msfu_bearer_findings", "Bearers with a fault where their media arrives.", "cause"),
		legs:    newDesc("msfu_leg_findings", "Legs with a fault where their media leaves.", "cause"),
	}
	return prometheus.CollectorFunc(func(out chan<- prometheus.Metric) { m.collect(out) })
}

// causeCounts counts findings by their cause.
type causeCounts map[evidence.Cause]int

// newCauseCounts has some causes at 0, so that their series exist before the first fault.
func newCauseCounts(causes ...evidence.Cause) causeCounts {
	counts := causeCounts{}
	for _, cause := range causes {
		counts[cause] = 0
	}
	return counts
}

func (c causeCounts) add(findings ...evidence.Finding) {
	for _, finding := range findings {
		if finding.IsFault() {
			c[finding.Cause]++
		}
	}
}

func (m *findingMetrics) collect(s scrape) {
	_, engine := m.plane.current()
	if engine == nil {
		return
	}
	bearers, legs := countFindings(engine, m.plane.options.Ports)
	for cause, count := range bearers {
		s.gauge(m.bearers, count, string(cause))
	}
	for cause, count := range legs {
		s.gauge(m.legs, count, string(cause))
	}
}

func countFindings(engine *dataplane.Engine, ports [2]uint16) (bearers, legs causeCounts) {
	bearers = newCauseCounts(evidence.IngressLink, evidence.Sender, evidence.Rate, evidence.IngressDrops)
	legs = newCauseCounts(evidence.Link, evidence.Route, evidence.Neighbour,
		evidence.FarHost, evidence.FarPort, evidence.EgressDrops, evidence.Unverified)
	for port := int(ports[0]); port <= int(ports[1]); port++ {
		findings, _ := engine.Findings(uint16(port)) // A port without a bearer has none.
		bearers.add(findings.Ingress)
		legs.add(findings.Legs...)
	}
	return bearers, legs
}
