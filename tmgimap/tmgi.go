// Package tmgimap holds Temporary Mobile Group Identities (TS 23.003 clause
// 15.2) and maps them to source-specific multicast channels and back.
//
// The mapping is MSF's own; 3GPP defines none. See [Mapping].
package tmgimap

import (
	"bytes"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

const (
	// MinServiceID is the lowest service ID whose IPv4 group lies outside the
	// reserved 232.0.0.0/24 (RFC 4607). Lower ones are valid, but should not be
	// allocated.
	MinServiceID = 0x000100
	// MaxServiceID is the highest service ID.
	MaxServiceID = 0xFFFFFF
)

// TMGI is a 24-bit service ID within a PLMN. TMGIs are comparable, and the zero
// TMGI is not valid.
type TMGI struct {
	service [3]byte
	plmn    PLMN
}

// New returns the TMGI of a service ID in a PLMN.
func New(serviceID uint32, plmn PLMN) (TMGI, error) {
	if serviceID > MaxServiceID {
		return TMGI{}, fmt.Errorf("service ID %X is longer than 24 bits", serviceID)
	}
	if !plmn.IsValid() {
		return TMGI{}, errors.New("a TMGI needs a PLMN")
	}
	service := [3]byte{byte(serviceID >> 16), byte(serviceID >> 8), byte(serviceID)}
	return TMGI{service: service, plmn: plmn}, nil
}

// FromBytes reads the six octets that MB2 carries: the service ID, then the PLMN.
func FromBytes(b []byte) (TMGI, error) {
	if len(b) != 6 {
		return TMGI{}, fmt.Errorf("a TMGI has 6 octets, not %d", len(b))
	}
	plmn, err := PLMNFromBytes(b[3:])
	if err != nil {
		return TMGI{}, err
	}
	return TMGI{service: [3]byte(b), plmn: plmn}, nil
}

// Parse reads the hex form "00010000F110" or the readable form "000100-001-01",
// in either case.
func Parse(s string) (TMGI, error) {
	service, network, readable := strings.Cut(s, "-")
	if readable && len(service) == 6 {
		if id, err := strconv.ParseUint(service, 16, 24); err == nil {
			plmn, err := ParsePLMN(network)
			if err != nil {
				return TMGI{}, err
			}
			return New(uint32(id), plmn)
		}
	}
	b, err := hex.DecodeString(s)
	if err == nil && len(b) == 6 {
		return FromBytes(b)
	}
	return TMGI{}, fmt.Errorf("%q is not a TMGI: want 12 hex digits, such as 00010000F110, or the form 000100-001-01",
		s)
}

// IsValid reports whether t is not the zero TMGI.
func (t TMGI) IsValid() bool { return t.plmn.IsValid() }

// ServiceID returns the 24-bit service ID.
func (t TMGI) ServiceID() uint32 {
	return uint32(t.service[0])<<16 | uint32(t.service[1])<<8 | uint32(t.service[2])
}

// PLMN returns the network that the TMGI belongs to.
func (t TMGI) PLMN() PLMN { return t.plmn }

// Bytes returns the six octets that MB2 carries.
func (t TMGI) Bytes() [6]byte {
	var b [6]byte
	copy(b[:3], t.service[:])
	copy(b[3:], t.plmn.octets[:])
	return b
}

// Compare orders TMGIs by their octets. It returns -1, 0 or 1.
func (t TMGI) Compare(other TMGI) int {
	a := t.Bytes()
	b := other.Bytes()
	return bytes.Compare(a[:], b[:])
}

// Hex returns the form "00010000F110".
func (t TMGI) Hex() string { return fmt.Sprintf("%X", t.Bytes()) }

// String returns the form "000100-001-01".
func (t TMGI) String() string { return fmt.Sprintf("%06X-%s", t.ServiceID(), t.plmn) }

// MarshalText returns the form of [TMGI.String], or nothing for the zero TMGI.
func (t TMGI) MarshalText() ([]byte, error) {
	if !t.IsValid() {
		return nil, nil
	}
	return []byte(t.String()), nil
}

// UnmarshalText reads the forms of [Parse]. Empty text is the zero TMGI.
func (t *TMGI) UnmarshalText(text []byte) (err error) {
	*t = TMGI{}
	if len(text) > 0 {
		*t, err = Parse(string(text))
	}
	return err
}
