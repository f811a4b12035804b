// Package diameter is the base protocol of RFC 6733 for an end node, on
// go-diameter's codec: checked decoding, connections, and the peer table.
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
	Name         string
	Code, Vendor uint32
	Kind         Kind
	// Mandatory sets the M bit when sending. It is not demanded of a known AVP,
	// because dictionaries disagree.
	Mandatory bool
}

// AVP is an AVP that is to be sent.
type AVP = *diam.AVP

func (d *Def) with(data datatype.Type) AVP {
	var flags uint8
	if d.Mandatory {
		flags = avp.Mbit
	}
	return diam.NewAVP(d.Code, flags, d.Vendor, data)
}

// Uint32 returns the AVP with a number.
func (d *Def) Uint32(v uint32) AVP { return d.with(datatype.Unsigned32(v)) }

// Float32 returns the AVP with a fraction.
func (d *Def) Float32(v float32) AVP { return d.with(datatype.Float32(v)) }

// Text returns the AVP with a string.
func (d *Def) Text(s string) AVP { return d.with(datatype.OctetString(s)) }

// Bytes returns the AVP with octets.
func (d *Def) Bytes(b []byte) AVP { return d.with(datatype.OctetString(b)) }

// Time returns the AVP with a time, in whole seconds.
func (d *Def) Time(t time.Time) AVP { return d.with(datatype.Time(t)) }

// Address returns the AVP with an IP address.
func (d *Def) Address(a netip.Addr) AVP {
	family := uint16(familyIPv6)
	if a.Is4() {
		family = familyIPv4
	}
	return d.Bytes(append(binary.BigEndian.AppendUint16(nil, family), a.AsSlice()...))
}

// Group returns the AVP with members.
func (d *Def) Group(members ...AVP) AVP { return d.with(&diam.GroupedAVP{AVP: members}) }

const (
	familyIPv4 = 1
	familyIPv6 = 2
)

// Append adds encoded AVPs to a body.
func Append(body []byte, avps ...AVP) []byte {
	all := diam.GroupedAVP{AVP: avps}
	at := len(body)
	body = append(body, make([]byte, all.Len())...)
	for _, a := range avps {
		_ = a.SerializeTo(body[at:]) // It fails only without data, which Def always gives.
		at += a.Len()
	}
	return body
}
