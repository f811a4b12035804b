package pfcp

import (
	"encoding/binary"
	"errors"

	"github.com/wmnsk/go-pfcp/ie"
)

// dscpMask is the second octet of a Transport Level Marking: the DSCP is set, and ECN is not.
const dscpMask = 0xFC

// QoS is how a session's packets are marked and policed.
type QoS struct {
	// DSCP, if Marked, is the Transport Level Marking of every leg.
	Marked bool
	DSCP   uint8
	// MaxBitrate is in bit/s, or 0 for no limit. The wire rounds it up to kbit/s.
	MaxBitrate uint64
}

// marking returns what each leg's parameters say of q.
func (q QoS) marking() elements {
	if !q.Marked {
		return nil
	}
	return elements{ie.NewTransportLevelMarking(uint16(q.DSCP)<<10 | dscpMask)}
}

// readMarking takes one leg's marking. All legs must have the same.
func (q *QoS) readMarking(leg elements, isFirstLeg bool) error {
	marked := leg.has(ie.TransportLevelMarking)
	var dscp uint8
	if marked {
		b, err := leg.payload(ie.TransportLevelMarking, 2)
		if err != nil || b[1] != dscpMask {
			return errIncorrect(ie.TransportLevelMarking)
		}
		dscp = b[0] >> 2
	}
	if !isFirstLeg && (marked != q.Marked || dscp != q.DSCP) {
		return Reject(ie.CauseServiceNotSupported, ie.TransportLevelMarking, "the legs of a session have one marking")
	}
	q.Marked = marked
	q.DSCP = dscp
	return nil
}

// newQER returns the QER, and the element with which the PDR refers to it. Without a limit there is
// neither.
func (q QoS) newQER() (qer, qerID elements) {
	if q.MaxBitrate == 0 {
		return nil, nil
	}
	id := ie.NewQERID(ruleID)
	gate := ie.NewGateStatus(ie.GateStatusClosed, ie.GateStatusOpen) // Uplink and downlink.
	kilobits := (q.MaxBitrate + 999) / 1000
	return elements{ie.NewCreateQER(id, gate, ie.NewMBR(0, kilobits))}, elements{id}
}

// readQER takes the downlink MBR of the QER that a PDR refers to.
func (q *QoS) readQER(request, pdr elements) error {
	const downlinkGate = 0x03
	if !pdr.has(ie.QERID) {
		return nil
	}
	qer, err := request.group(ie.CreateQER)
	if err != nil {
		return err
	}
	gate, gateErr := qer.payload(ie.GateStatus, 1)
	rates, ratesErr := qer.payload(ie.MBR, 10)
	if err := errors.Join(gateErr, ratesErr); err != nil {
		return err
	}
	if gate[0]&downlinkGate != ie.GateStatusOpen {
		return Reject(ie.CauseServiceNotSupported, ie.GateStatus, "the downlink gate is always open")
	}

	// MBR holds the uplink rate and then the downlink rate, each as five octets of kbit/s.
	kilobits := uint64(rates[5])<<32 | uint64(binary.BigEndian.Uint32(rates[6:]))
	q.MaxBitrate = 1000 * kilobits
	return nil
}
