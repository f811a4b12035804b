// Package diameter is the base protocol of RFC 6733 for an end node, built on go-diameter's codec.
//
// Start with node.go: a [Node] keeps one connection with each peer, which accept.go admits and dial.go
// opens, and reconfigure.go ends when the peer is no longer allowed. A [Conn] (conn.go) matches answers to
// requests, with capabilities.go for CER and CEA, watchdog.go for DWR and DPR, and outbox.go for writing.
// restart.go says when a peer has restarted.
//
// Messages stay encoded until someone needs their AVPs. dictionary.go checks every length before it
// decodes, group.go reads the result, and envelope.go reads and writes the base AVPs of an application's
// messages.
package diameter

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/avp"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
)

// Vendor3GPP is 3GPP's enterprise number.
const Vendor3GPP = 10415

// Kind is how the value of an AVP is coded.
type Kind string

// The kinds, by their names in a dictionary. Text, addresses, and groups whose
// members are of no interest, are all Octets.
const (
	Octets  Kind = "OctetString"
	Uint32  Kind = "Unsigned32"
	Float32 Kind = "Float32"
	Time    Kind = "Time"
	Grouped Kind = "Grouped"
)

// Def defines an AVP.
type Def struct {
	Name   string
	Code   uint32
	Vendor uint32
	Kind   Kind
	// Mandatory sets the M bit when sending. It is not demanded of a known AVP,
	// because dictionaries disagree.
	Mandatory bool
}

// AVP is an AVP that is to be sent.
type AVP = *diam.AVP

func (d *Def) newAVP(data datatype.Type) AVP {
	var flags uint8
	if d.Mandatory {
		flags = avp.Mbit
	}
	return diam.NewAVP(d.Code, flags, d.Vendor, data)
}

// Uint32 returns the AVP with a number.
func (d *Def) Uint32(v uint32) AVP { return d.newAVP(datatype.Unsigned32(v)) }

// Float32 returns the AVP with a floating-point number.
func (d *Def) Float32(v float32) AVP { return d.newAVP(datatype.Float32(v)) }

// Text returns the AVP with a string.
func (d *Def) Text(s string) AVP { return d.newAVP(datatype.OctetString(s)) }

// Bytes returns the AVP with octets.
func (d *Def) Bytes(b []byte) AVP { return d.newAVP(datatype.OctetString(b)) }

// Time returns the AVP with a time, in whole seconds.
func (d *Def) Time(t time.Time) AVP { return d.newAVP(datatype.Time(t)) }

// Address returns the AVP with an IP address.
func (d *Def) Address(a netip.Addr) AVP {
	family := uint16(familyIPv6)
	if a.Is4() {
		family = familyIPv4
	}
	value := binary.BigEndian.AppendUint16(nil, family)
	return d.Bytes(append(value, a.AsSlice()...))
}

// Group returns the AVP with members.
func (d *Def) Group(members ...AVP) AVP { return d.newAVP(&diam.GroupedAVP{AVP: members}) }

const (
	familyIPv4 = 1
	familyIPv6 = 2
)

// Append adds encoded AVPs to a body.
func Append(body []byte, avps ...AVP) []byte {
	all := diam.GroupedAVP{AVP: avps}
	offset := len(body)
	body = append(body, make([]byte, all.Len())...)
	for _, a := range avps {
		_ = a.SerializeTo(body[offset:]) // It fails only without data, which Def always gives.
		offset += a.Len()
	}
	return body
}
