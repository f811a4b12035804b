package userplane

import (
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
)

// Marking holds the DSCP of each QCI that is marked.
type Marking map[uint8]uint8

// DefaultMarking gives each QCI of TS 23.203 a service class of RFC 4594. 3GPP leaves
// the choice to the operator. Any other QCI gets the default class.
func DefaultMarking() Marking {
	const (
		af11 = 10
		af21 = 18
		af31 = 26
		cs4  = 32
		af41 = 34
		cs5  = 40
		ef   = 46
	)
	m := Marking{
		1: ef, 65: ef, 66: ef, // Voice.
		5: cs5, 69: cs5, // Signalling.
		2: af41, 67: af41, // Live video.
		3: cs4, 75: cs4, 79: cs4, // Real-time data.
		4: af31,                    // Buffered video.
		6: af21, 7: af21, 70: af21, // Data with priority.
		8: af11,
	}
	for qci := range uint8(255) {
		if _, listed := m[qci]; !listed {
			m[qci] = 0
		}
	}
	return m
}

func (p *Pool) qosFor(asked model.QoS) pfcp.QoS {
	var qos pfcp.QoS
	qos.DSCP, qos.Marked = p.options.Marking[asked.QCI]
	if p.options.Police {
		qos.MaxBitrate = uint64(asked.Maximum)
	}
	return qos
}
