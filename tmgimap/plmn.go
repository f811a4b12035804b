package tmgimap

import (
	"fmt"
	"strings"
)

// PLMN identifies a mobile network by its country code (MCC) and network code
// (MNC). The length of the MNC is part of its value: 001-01 and 001-001 are
// different networks. PLMNs are comparable, and the zero PLMN is not valid.
type PLMN struct{ octets [3]byte }

// filler stands in for the third digit of a two-digit MNC.
const filler = 0xF

// ParsePLMN reads "001-01", "001/01" or "00101".
func ParsePLMN(s string) (PLMN, error) {
	digits := s
	if len(s) > 3 && (s[3] == '-' || s[3] == '/') {
		digits = s[:3] + s[4:]
	}
	if len(digits) < 5 || len(digits) > 6 || strings.Trim(digits, "0123456789") != "" {
		return PLMN{}, fmt.Errorf("%q is not a PLMN: want a 3-digit MCC and a 2- or 3-digit MNC, such as 001-01", s)
	}

	d := [6]byte{5: filler}
	for i := range len(digits) {
		d[i] = digits[i] - '0'
	}
	// The low half of each octet comes first, and the MNC's third digit sits beside the MCC's third.
	return PLMNFromBytes([]byte{d[1]<<4 | d[0], d[5]<<4 | d[2], d[4]<<4 | d[3]})
}

// PLMNFromBytes reads the three BCD octets of TS 24.008.
func PLMNFromBytes(b []byte) (PLMN, error) {
	if len(b) != 3 {
		return PLMN{}, fmt.Errorf("a PLMN has 3 octets, not %d", len(b))
	}
	p := PLMN{octets: [3]byte(b)}
	for i, d := range p.digits() {
		isFiller := i == 5 && d == filler
		if d > 9 && !isFiller {
			return PLMN{}, fmt.Errorf("PLMN octets %X hold a digit that is not decimal", b)
		}
	}
	if !p.IsValid() {
		return PLMN{}, fmt.Errorf("PLMN octets %X name no network", b)
	}
	return p, nil
}

// digits returns the MCC's digits and then the MNC's, in reading order.
func (p PLMN) digits() [6]byte {
	o := p.octets
	return [6]byte{o[0] & 0xF, o[0] >> 4, o[1] & 0xF, o[2] & 0xF, o[2] >> 4, o[1] >> 4}
}

// IsValid reports whether p is not the zero PLMN.
func (p PLMN) IsValid() bool { return p != PLMN{} }

// Bytes returns the three BCD octets.
func (p PLMN) Bytes() [3]byte { return p.octets }

// MCC returns the three digits of the country code.
func (p PLMN) MCC() string {
	d := p.digits()
	return decimal(d[:3])
}

// MNC returns the two or three digits of the network code.
func (p PLMN) MNC() string {
	d := p.digits()
	if d[5] == filler {
		return decimal(d[3:5])
	}
	return decimal(d[3:])
}

func decimal(digits []byte) string {
	for i := range digits {
		digits[i] += '0'
	}
	return string(digits)
}

// String returns the form "001-01".
func (p PLMN) String() string { return p.MCC() + "-" + p.MNC() }

// MarshalText returns the form of [PLMN.String], or nothing for the zero PLMN.
func (p PLMN) MarshalText() ([]byte, error) {
	if !p.IsValid() {
		return nil, nil
	}
	return []byte(p.String()), nil
}

// UnmarshalText reads the forms of [ParsePLMN]. Empty text is the zero PLMN.
func (p *PLMN) UnmarshalText(text []byte) (err error) {
	*p = PLMN{}
	if len(text) > 0 {
		*p, err = ParsePLMN(string(text))
	}
	return err
}
