// Package mbms holds the AVPs that MB2-C and SGmb share (TS 29.061 clauses 17.7 and
// 20.5a, TS 29.212), and how their values are written.
package mbms

import (
	"encoding/binary"
	"time"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/tmgimap"
)

// The most that an AVP can express.
const (
	MaxSAIs     = 256
	MaxCells    = 4096
	MaxDuration = 19 * day

	day = 24 * time.Hour
)

// Mandatory defines an AVP of 3GPP that is sent with the M bit.
func Mandatory(name string, code uint32, kind diameter.Kind) *diameter.Def {
	return &diameter.Def{Name: name, Code: code, Vendor: diameter.Vendor3GPP, Kind: kind, Mandatory: true}
}

// Optional defines an AVP of 3GPP that is sent without the M bit.
func Optional(name string, code uint32, kind diameter.Kind) *diameter.Def {
	return &diameter.Def{Name: name, Code: code, Vendor: diameter.Vendor3GPP, Kind: kind}
}

// The AVPs.
var (
	MaxBitrate     = Mandatory("Max-Requested-Bandwidth-DL", 515, diameter.Uint32)
	TMGI           = Mandatory("TMGI", 900, diameter.Octets)
	Action         = Mandatory("MBMS-StartStop-Indication", 902, diameter.Uint32)
	ServiceArea    = Mandatory("MBMS-Service-Area", 903, diameter.Octets)
	Duration       = Mandatory("MBMS-Session-Duration", 904, diameter.Octets)
	Flow           = Mandatory("MBMS-Flow-Identifier", 920, diameter.Octets)
	RestartCounter = diameter.RestartCounter
	CellList       = Optional("MBMS-Cell-List", 934, diameter.Octets)
	QoSInformation = Mandatory("QoS-Information", 1016, diameter.Grouped)
	Guaranteed     = Mandatory("Guaranteed-Bitrate-DL", 1025, diameter.Uint32)
	QCI            = Mandatory("QoS-Class-Identifier", 1028, diameter.Uint32)
	ARP            = Optional("Allocation-Retention-Priority", 1034, diameter.Grouped)
	Priority       = Optional("Priority-Level", 1046, diameter.Uint32)
	Capability     = Optional("Pre-emption-Capability", 1047, diameter.Uint32)
	Vulnerability  = Optional("Pre-emption-Vulnerability", 1048, diameter.Uint32)
)

// Defs lists the AVPs above and Supported-Features, for a dictionary.
func Defs() []*diameter.Def {
	return []*diameter.Def{
		MaxBitrate, TMGI, Action, ServiceArea, Duration, Flow, RestartCounter, CellList,
		QoSInformation, Guaranteed, QCI, ARP, Priority, Capability, Vulnerability,
		supportedFeatures, listID, list,
	}
}

// TMGIOf returns the AVP for a TMGI.
func TMGIOf(t tmgimap.TMGI) diameter.AVP {
	b := t.Bytes()
	return TMGI.Bytes(b[:])
}

// FlowOf returns the AVP for a flow identifier.
func FlowOf(flow uint16) diameter.AVP { return Flow.Bytes(binary.BigEndian.AppendUint16(nil, flow)) }

// AlwaysOn returns the duration of a session that has no foreseen end (TS 29.061 clause 17.7.7).
func AlwaysOn() diameter.AVP { return Duration.Bytes([]byte{0, 0, 0}) }

// DurationOf returns the AVP for the time that is left, to the nearest second.
func DurationOf(d time.Duration) diameter.AVP {
	// All zeros means "never expires" (TS 29.061 17.7.7), so a last fraction of a second rounds up.
	d = min(max(d.Round(time.Second), time.Second), MaxDuration)

	// The three octets have 17 bits of seconds, up to a whole day, and then 7 bits of days, up to 18.
	days := min(d/day, 18)
	seconds := (d - days*day) / time.Second
	packed := uint32(seconds)<<7 | uint32(days)
	octets := binary.BigEndian.AppendUint32(nil, packed)
	return Duration.Bytes(octets[1:])
}

// ServiceAreaOf returns the AVP for 1 to MaxSAIs identities.
func ServiceAreaOf(sais []uint16) diameter.AVP {
	b := []byte{byte(len(sais) - 1)}
	for _, sai := range sais {
		b = binary.BigEndian.AppendUint16(b, sai)
	}
	return ServiceArea.Bytes(b)
}

// Cell is an E-UTRAN cell global identifier.
type Cell = struct {
	PLMN tmgimap.PLMN
	ID   uint32
}

// CellListOf returns the AVP for 1 to MaxCells valid cells.
func CellListOf[C ~Cell](cells []C) diameter.AVP {
	b := binary.BigEndian.AppendUint16(nil, uint16(len(cells)-1))
	for _, cell := range cells {
		plmn := Cell(cell).PLMN.Bytes()
		b = append(b, plmn[:]...)
		b = binary.BigEndian.AppendUint32(b, Cell(cell).ID)
	}
	return CellList.Bytes(b)
}

// QoS is the part of QoS-Information that MBMS uses. Zero numbers are left out.
type QoS struct {
	QCI                           uint8
	GuaranteedBitrate, MaxBitrate uint32
	Priority                      uint8
	MayPreempt, Protected         bool
}

// AVP returns the QoS-Information.
func (q QoS) AVP() diameter.AVP {
	var members []diameter.AVP
	addUnlessZero := func(def *diameter.Def, value uint32) {
		if value != 0 {
			members = append(members, def.Uint32(value))
		}
	}
	addUnlessZero(QCI, uint32(q.QCI))
	addUnlessZero(MaxBitrate, q.MaxBitrate)
	addUnlessZero(Guaranteed, q.GuaranteedBitrate)
	if q.Priority != 0 {
		// In both pre-emption AVPs, 0 is "enabled".
		capability := Capability.Uint32(Bit(!q.MayPreempt))
		vulnerability := Vulnerability.Uint32(Bit(q.Protected))
		members = append(members, ARP.Group(Priority.Uint32(uint32(q.Priority)), capability, vulnerability))
	}
	return QoSInformation.Group(members...)
}

// Bit returns 1 for true.
func Bit(set bool) uint32 {
	if set {
		return 1
	}
	return 0
}
