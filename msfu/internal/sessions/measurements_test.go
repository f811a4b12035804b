package sessions_test

import (
	"slices"

	"github.com/msf-gateway/msf/dataplane"
	"github.com/msf-gateway/msf/internal/evidence"
)

// measurements is the part of the fake engine that counts packets and has findings.
type measurements struct {
	usage    map[uint16]dataplane.Usage
	findings map[uint16]dataplane.Findings
	changed  []uint16
	ingress  evidence.Finding
	// readings counts the calls of Usage.
	readings int
}

func newMeasurements() measurements {
	return measurements{usage: map[uint16]dataplane.Usage{}, findings: map[uint16]dataplane.Findings{}}
}

func (m *measurements) Usage(port uint16) (dataplane.Usage, bool) {
	m.readings++
	return m.usage[port], true
}

func (m *measurements) PacketSum(port uint16) uint64 {
	usage := m.usage[port]
	sum := usage.Received.Packets
	for _, packets := range usage.Dropped {
		sum += packets
	}
	for _, leg := range usage.Legs {
		sum += leg.Sent.Packets
	}
	return sum
}

func (m *measurements) Findings(port uint16) (dataplane.Findings, bool) {
	return m.findings[port], true
}
func (m *measurements) IngressFinding() evidence.Finding { return m.ingress }

func (m *measurements) ChangedFindings() []uint16 {
	changed := m.changed
	m.changed = nil
	return changed
}

// setLegs lets the legs that stay keep their counters, as the real engine does.
func (m *measurements) setLegs(port uint16, legs []dataplane.Leg) {
	usage := m.usage[port]
	before := usage.Legs
	usage.Legs = nil
	for _, leg := range legs {
		next := dataplane.LegUsage{Leg: leg, Path: dataplane.XDP}
		i := slices.IndexFunc(before, func(old dataplane.LegUsage) bool { return old.Leg == leg })
		if i >= 0 {
			next = before[i]
		}
		usage.Legs = append(usage.Legs, next)
	}
	m.usage[port] = usage
}

// carry counts a packet of 100 bytes, and a copy on each leg.
func (m *measurements) carry(port uint16) {
	packet := dataplane.Tally{Packets: 1, Bytes: 100}
	usage := m.usage[port]
	usage.Received.Add(packet)
	for i := range usage.Legs {
		usage.Legs[i].Sent.Add(packet)
	}
	m.usage[port] = usage
}

func (m *measurements) find(port uint16, findings dataplane.Findings) {
	m.findings[port] = findings
	m.changed = append(m.changed, port)
}
