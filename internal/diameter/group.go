package diameter

import (
	"cmp"
	"fmt"
	"net/netip"
	"time"

	"github.com/fiorix/go-diameter/v4/diam"
	"github.com/fiorix/go-diameter/v4/diam/datatype"
)

// Group is the AVPs of a message or of a grouped AVP. Reading never fails on the
// spot: it gives zero values, and [Group.Err] has the first fault of the message.
type Group struct {
	avps  []*diam.AVP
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
		v := Value{a, def, g.fault}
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
	found := Value{nil, def, g.fault}
	for _, a := range g.avps {
		if a.Code != def.Code || a.VendorID != def.Vendor {
			continue
		}
		if found.IsSet() {
			Value{a, def, g.fault}.Refuse(AVPOccursTooManyTimes, "occurs more than once")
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
		g.fail(&Error{Code: MissingAVP, Text: def.Name + " is missing", failed: Append(nil, def.Bytes(make([]byte, def.leastLength())))})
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
	for f, err := range frames(Append(nil, v.avp)) {
		*v.fault = cmp.Or(err, f.refuse(code, v.def, v.def.Name+" "+text))
	}
}

func data[T datatype.Type](v Value) (none T) {
	if v.IsSet() {
		if value, ok := v.avp.Data.(T); ok {
			return value
		}
	}
	return none
}

// Uint32 returns the number.
func (v Value) Uint32() uint32 { return uint32(data[datatype.Unsigned32](v)) }

// Between returns a number that must lie from low to high.
func (v Value) Between(low, high uint32) uint32 {
	n := v.Uint32()
	if v.IsSet() && (n < low || n > high) {
		v.Refuse(InvalidAVPValue, fmt.Sprintf("is %d, and must be %d to %d", n, low, high))
		return 0
	}
	return n
}

// Float32 returns the fraction.
func (v Value) Float32() float32 { return float32(data[datatype.Float32](v)) }

// Text returns the octets.
func (v Value) Text() string { return string(data[datatype.OctetString](v)) }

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
func (v Value) Time() time.Time { return time.Time(data[datatype.Time](v)).UTC() }

// Address returns the IP address.
func (v Value) Address() netip.Addr {
	b := []byte(v.Text())
	if len(b) > 2 && b[0] == 0 {
		a, ok := netip.AddrFromSlice(b[2:])
		if ok && (b[1] == familyIPv4 && a.Is4() || b[1] == familyIPv6 && a.Is6()) {
			return a.Unmap()
		}
	}
	v.Refuse(InvalidAVPValue, "is not an IP address")
	return netip.Addr{}
}

// Group returns the members.
func (v Value) Group() Group {
	g := Group{fault: v.fault}
	members := data[*diam.GroupedAVP](v)
	if members != nil {
		g.avps = members.AVP
	}
	return g
}

// identity returns a host name or a realm, which is safe to log and to compare.
func (v Value) identity() string {
	s := v.Text()
	valid := len(s) > 0 && len(s) <= 255
	for i := 0; valid && i < len(s); i++ {
		valid = s[i] > ' ' && s[i] < 0x7F
	}
	if !valid {
		v.Refuse(InvalidAVPValue, "must be 1 to 255 visible ASCII characters")
		return ""
	}
	return s
}
