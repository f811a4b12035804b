package pfcp

import (
	"encoding/binary"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/evidence"
)

// These limits keep the findings and the counts of any one session within a message.
const (
	maxLegs        = 16
	maxDropReasons = 32
	maxNameLength  = 32
	maxTextLength  = 400
	maxPorts       = 1 << 16
)

// Findings is what a user plane finds wrong with one session. The zero value means that all is well.
type Findings struct {
	Ingress evidence.Finding
	// Legs are in the order of the session's. The list may end after the last leg with a fault.
	Legs []evidence.Finding
	// DropReasons lists, in alphabetical order, the reasons for which the session has had any drop.
	DropReasons []string
}

// Leg returns the finding of the leg at an index.
func (f Findings) Leg(index int) evidence.Finding {
	if index < len(f.Legs) {
		return f.Legs[index]
	}
	return evidence.Finding{}
}

// Equal reports whether both say the same.
func (f Findings) Equal(other Findings) bool {
	return f.Ingress == other.Ingress &&
		slices.Equal(f.upToLastFault(), other.upToLastFault()) &&
		slices.Equal(f.DropReasons, other.DropReasons)
}

func (f Findings) upToLastFault() []evidence.Finding {
	legs := f.Legs
	for len(legs) > 0 && !legs[len(legs)-1].IsFault() {
		legs = legs[:len(legs)-1]
	}
	return legs
}

func appendFindings(b []byte, f Findings) []byte {
	b = appendFinding(b, f.Ingress)
	legs := f.upToLastFault()
	b = appendLength(b, len(legs))
	for _, leg := range legs {
		b = appendFinding(b, leg)
	}
	b = appendLength(b, len(f.DropReasons))
	for _, reason := range f.DropReasons {
		b = appendText(b, reason, maxNameLength)
	}
	return b
}

func (d *decoder) findings() Findings {
	f := Findings{Ingress: d.finding()}
	for range d.numberUpTo(maxLegs, "legs") {
		f.Legs = append(f.Legs, d.finding())
	}
	for range d.numberUpTo(maxDropReasons, "reasons for drops") {
		f.DropReasons = append(f.DropReasons, d.name())
	}
	return f
}

func appendFinding(b []byte, f evidence.Finding) []byte {
	b = appendText(b, string(f.Cause), maxNameLength)
	if !f.IsFault() {
		return b
	}
	return appendText(b, f.Text, maxTextLength)
}

func (d *decoder) finding() evidence.Finding {
	cause := d.name()
	if cause == "" {
		return evidence.Finding{}
	}
	return evidence.Finding{Cause: evidence.Cause(cause), Text: d.text(maxTextLength)}
}

// SetFindings adds a session's findings to an accepting Session Establishment or Modification Response. The
// version is higher than that of any findings or [Page] that the user plane has sent before.
func (m *Message) SetFindings(version uint64, f Findings) {
	value := appendFindings(binary.AppendUvarint(nil, version), f)
	m.elements = append(m.elements, compactElement(findingsElement, value))
}

// Findings reads what [Message.SetFindings] adds.
func (m *Message) Findings() (version uint64, f Findings, err error) {
	d := m.elements.decoder(findingsElement)
	version = d.number()
	f = d.findings()
	return version, f, d.err
}

// NodeState is what a user plane reports of itself.
type NodeState struct {
	// Ingress is what is wrong with its MB2-U link.
	Ingress evidence.Finding
	// Capacity is the number of its ports, and PortsUsed that of the sessions of all clusters.
	Capacity, PortsUsed int
	// Clock is its time, to the millisecond.
	Clock time.Time
}

// SetNodeState adds the state to an accepting Association Setup Response. A user plane that does so
// must also send [Findings], and answer a [Poll].
func (m *Message) SetNodeState(s NodeState) {
	value := appendFinding(nil, s.Ingress)
	value = appendLength(value, s.Capacity)
	value = appendLength(value, s.PortsUsed)
	value = binary.AppendUvarint(value, uint64(s.Clock.UnixMilli()))
	m.elements = append(m.elements, compactElement(nodeStateElement, value))
}

// HasNodeState reports whether an Association Setup Response is from a user plane that gives evidence.
func (m *Message) HasNodeState() bool {
	_, found := m.elements.enterpriseValue(nodeStateElement)
	return found
}

// NodeState reads an accepting response to an Association Setup Request, or to a [Poll].
func (m *Message) NodeState() (NodeState, error) {
	d := m.elements.decoder(nodeStateElement)
	var s NodeState
	s.Ingress = d.finding()
	s.Capacity = d.numberUpTo(maxPorts, "ports")
	s.PortsUsed = d.numberUpTo(maxPorts, "ports in use")
	s.Clock = time.UnixMilli(int64(d.number()))
	return s, d.err
}
