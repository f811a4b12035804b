package mbms

import (
	"encoding/binary"
	"net/netip"

	"github.com/msf-gateway/msf/internal/diameter"
)

// LocalM1Information is the group of TS 29.468 clause 6.4.20, which SGmb passes on.
var LocalM1Information = Optional("Local-M1-Information", 3518, diameter.Grouped)

// Its members. SGmb has other AVPs, 924 and 925, with the names of the two sources.
var (
	m1Group4  = Optional("MBMS-eNB-IP-Multicast-Address", 3520, diameter.Octets)
	m1Group6  = Optional("MBMS-eNB-IPv6-Multicast-Address", 3521, diameter.Octets)
	m1Source4 = Optional("MBMS-GW-SSM-IP-Address", 3522, diameter.Octets)
	m1Source6 = Optional("MBMS-GW-SSM-IPv6-Address", 3523, diameter.Octets)
	m1TEID    = Optional("Common-Tunnel-Endpoint-Identifier", 3524, diameter.Octets)
)

// teidLength is the octets of a tunnel endpoint identifier of GTP-U.
const teidLength = 4

// LocalM1Defs lists Local-M1-Information and its members, for a dictionary.
func LocalM1Defs() []*diameter.Def {
	return []*diameter.Def{LocalM1Information, m1Group4, m1Group6, m1Source4, m1Source6, m1TEID}
}

// LocalM1 is the value of Local-M1-Information. Zero fields are left out.
type LocalM1 struct {
	Group4, Group6   netip.Addr
	Source4, Source6 netip.Addr
	TEID             uint32
}

// AVP returns the Local-M1-Information.
func (l LocalM1) AVP() diameter.AVP {
	var members []diameter.AVP
	addUnlessZero := func(def *diameter.Def, addr netip.Addr) {
		if addr.IsValid() {
			members = append(members, def.Address(addr))
		}
	}
	addUnlessZero(m1Group4, l.Group4)
	addUnlessZero(m1Group6, l.Group6)
	addUnlessZero(m1Source4, l.Source4)
	addUnlessZero(m1Source6, l.Source6)
	if l.TEID != 0 {
		members = append(members, m1TEID.Bytes(binary.BigEndian.AppendUint32(nil, l.TEID)))
	}
	return LocalM1Information.Group(members...)
}

// ReadLocalM1 reads the members of Local-M1-Information.
func ReadLocalM1(g diameter.Group) LocalM1 {
	return LocalM1{
		Group4:  readIPv4(g.Get(m1Group4)),
		Group6:  readIPv6(g.Get(m1Group6)),
		Source4: readIPv4(g.Get(m1Source4)),
		Source6: readIPv6(g.Get(m1Source6)),
		TEID:    diameter.Encoded(g.Get(m1TEID).Bytes(teidLength)).Uint32(),
	}
}

func readIPv4(v diameter.Value) netip.Addr {
	addr := v.Address()
	if !addr.Is4() {
		v.Refuse(diameter.InvalidAVPValue, "is not an IPv4 address")
	}
	return addr
}

func readIPv6(v diameter.Value) netip.Addr {
	addr := v.Address()
	if !addr.Is6() {
		v.Refuse(diameter.InvalidAVPValue, "is not an IPv6 address")
	}
	return addr
}
