package diameter

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
)

// Group is the AVPs of a message or of a grouped AVP. Its methods, and those of its values, return no
// errors. They give zero values, and [Group.Err] has the first fault of the whole message.
type Group struct {
	avps []*diam.AVP
	// fault points to the message's first fault, which all its groups and values share.
	fault **Error
}

// Err returns an [*Error], or nil.
func (g Group) Err() error {
	if *g.fault == nil {
		return nil
	}
	return *g.fault
}

func (g Group) fail(err *Error) {
	if *g.fault == nil {
		*g.fault = err
	}
}

// IsEmpty reports whether a grouped AVP has no members, known or not.
func (g Group) IsEmpty() bool { return len(g.avps) == 0 }

// All returns the members of one type, of which there may be limit.
func (g Group) All(def *Def, limit int) (values []Value) {
	for _, a := range g.avps {
		if a.Code != def.Code || a.VendorID != def.Vendor {
			continue
		}
		v := Value{avp: a, def: def, fault: g.fault}
		if len(values) == limit {
			v.Refuse(AVPOccursTooManyTimes, fmt.Sprintf("occurs more than %d times", limit))
			break
		}
		values = append(values, v)
	}
	return values
}

// Get returns a member that may occur once.
func (g Group) Get(def *Def) Value {
	found := Value{def: def, fault: g.fault}
	for _, a := range g.avps {
		if a.Code != def.Code || a.VendorID != def.Vendor {
			continue
		}
		if found.IsSet() {
			repeated := Value{avp: a, def: def, fault: g.fault}
			repeated.Refuse(AVPOccursTooManyTimes, "occurs more than once")
			break
		}
		found.avp = a
	}
	return found
}

// Need returns a member that must occur once.
func (g Group) Need(def *Def) Value {
	v := g.Get(def)
	if !v.IsSet() {
		// Failed-AVP holds an example of the missing AVP, with zeros (RFC 6733 section 7.5).
		example := def.Bytes(make([]byte, def.minLength()))
		g.fail(&Error{Code: MissingAVP, Text: def.Name + " is missing", failed: Append(nil, example)})
	}
	return v
}

// Value is one AVP, or its absence.
type Value struct {
	avp   *diam.AVP
	def   *Def
	fault **Error
}

// IsSet reports whether the AVP is there.
func (v Value) IsSet() bool { return v.avp != nil }

// Refuse records a fault in an AVP that is there. The text follows the AVP's name.
func (v Value) Refuse(code uint32, text string) {
	if !v.IsSet() || *v.fault != nil {
		return
	}
	// The AVP is encoded again for Failed-AVP, which gives one frame.
	for f, err := range frames(Append(nil, v.avp)) {
		if err != nil {
			*v.fault = err
			return
		}
		*v.fault = f.refuse(code, v.def, v.def.Name+" "+text)
	}
}

// dataAs returns the value's data, or zero if the AVP is absent or of another type.
func dataAs[T datatype.Type](v Value) T {
	var data T
	if v.IsSet() {
		data, _ = v.avp.Data.(T)
	}
	return data
}

// Uint32 returns the number.
func (v Value) Uint32() uint32 { return uint32(dataAs[datatype.Unsigned32](v)) }

// Between returns a number that must lie from low to high.
func (v Value) Between(low, high uint32) uint32 {
	n := v.Uint32()
	if v.IsSet() && (n < low || n > high) {
		v.Refuse(InvalidAVPValue, fmt.Sprintf("is %d, and must be %d to %d", n, low, high))
		return 0
	}
	return n
}

// Float32 returns the floating-point number.
func (v Value) Float32() float32 { return float32(dataAs[datatype.Float32](v)) }

// Text returns the octets.
func (v Value) Text() string { return string(dataAs[datatype.OctetString](v)) }

// Bytes returns octets of which there must be length, or else nil.
func (v Value) Bytes(length int) []byte {
	s := v.Text()
	if !v.IsSet() || len(s) != length {
		v.Refuse(InvalidAVPLength, fmt.Sprintf("has %d octets, not %d", len(s), length))
		return nil
	}
	return []byte(s)
}

// Time returns the time.
func (v Value) Time() time.Time { return time.Time(dataAs[datatype.Time](v)).UTC() }

// Address returns the IP address.
func (v Value) Address() netip.Addr {
	addr, ok := decodeAddress([]byte(v.Text()))
	if !ok {
		v.Refuse(InvalidAVPValue, "is not an IP address")
		return netip.Addr{}
	}
	return addr.Unmap()
}

// decodeAddress reads an address family of two octets, and an address of that family.
func decodeAddress(b []byte) (netip.Addr, bool) {
	if len(b) < 2 {
		return netip.Addr{}, false
	}
	addr, _ := netip.AddrFromSlice(b[2:]) // A wrong length gives the zero address, which has no family.
	switch binary.BigEndian.Uint16(b) {
	case familyIPv4:
		return addr, addr.Is4()
	case familyIPv6:
		return addr, addr.Is6()
	}
	return netip.Addr{}, false
}

// Group returns the members.
func (v Value) Group() Group {
	g := Group{fault: v.fault}
	members := dataAs[*diam.GroupedAVP](v)
	if members != nil {
		g.avps = members.AVP
	}
	return g
}

// identity returns a host name or a realm, which is safe to log and to compare.
func (v Value) identity() string {
	s := v.Text()
	isInvisible := func(r rune) bool { return r <= ' ' || r > '~' }
	if len(s) == 0 || len(s) > 255 || strings.ContainsFunc(s, isInvisible) {
		v.Refuse(InvalidAVPValue, "must be 1 to 255 visible ASCII characters")
		return ""
	}
	return s
}
