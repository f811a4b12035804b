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
	const af11, af21, af31, cs4, af41, cs5, ef = 10, 18, 26, 32, 34, 40, 46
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

func (p *Pool) qos(of model.QoS) (q pfcp.QoS) {
	q.DSCP, q.Marked = p.o.Marking[of.QCI]
	if p.o.Police {
		q.MaxBitrate = uint64(of.Maximum)
	}
	return q
}
