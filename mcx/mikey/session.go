package mikey

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
)

// Types of a CS ID map (RFC 3830 6.1, RFC 4563, RFC 6043 6.1).
const (
	mapSRTP    = 0
	mapEmpty   = 1
	mapGeneric = 2
)

// mcpttSession is the CS ID of a MuSiK in MCPTT (TS 33.180 E.1.3). An MSCCK has none of its own,
// and is distributed in the same way (H.3).
const mcpttSession = 7

// policy is the SRTP profile of TS 33.180 table E.4.2-1, as type, length and value: AES-GCM, the
// sizes of key and salt, the default PRF, no periodic derivation, and the size of the tag.
const policy = "\x00\x01\x06" + "\x01\x01\x10" + "\x04\x01\x0c" + "\x05\x01\x00" + "\x06\x01\x00" + "\x14\x01\x10"

// cryptoSession is an entry of a CS ID map.
type cryptoSession struct {
	id byte
	// policies has the numbers of the SP payloads that are about it. If it is empty, all are.
	policies []byte
}

// readSessionMap returns the crypto session that we key. That is MCPTT's, since a message may list
// MCVideo's too (TS 33.180 E.4.3), or else the first.
func readSessionMap(r *reader) (cryptoSession, error) {
	count := r.octet()
	mapType := r.octet()
	if mapType > mapGeneric {
		return cryptoSession{}, fmt.Errorf("unknown CS ID map type %d", mapType)
	}

	chosen := cryptoSession{id: mcpttSession}
	for i := range count {
		session := readSession(r, mapType)
		if i == 0 || session.id == mcpttSession {
			chosen = session
		}
	}
	return chosen, nil
}

func readSession(r *reader, mapType int) cryptoSession {
	switch mapType {
	case mapSRTP:
		// These entries have no CS ID. They count from 1, and only the first is ever chosen.
		session := cryptoSession{id: 1, policies: r.take(1)}
		r.take(8) // the SSRC and the rollover counter
		return session
	case mapGeneric:
		session := cryptoSession{id: byte(r.octet())}
		r.take(1) // the protocol
		session.policies = r.take(r.octet() & 0x7f)
		r.lengthPrefixed() // the session data
		r.take(r.octet())  // the SPI
		return session
	}
	return cryptoSession{id: mcpttSession}
}

// readPolicy reads an SP payload, and refuses it if it gives the session a profile other than ours.
func (s cryptoSession) readPolicy(r *reader) error {
	number := byte(r.octet())
	r.take(1) // the protocol
	parameters := r.lengthPrefixed()
	isOfOtherSession := len(s.policies) > 0 && !slices.Contains(s.policies, number)
	if isOfOtherSession {
		return nil
	}
	return checkPolicy(&reader{rest: parameters})
}

func checkPolicy(r *reader) error {
	for len(r.rest) > 0 {
		kind := r.octet()
		value := r.take(r.octet())
		if r.truncated {
			return errors.New("the security policy is cut short")
		}
		for ours := range slices.Chunk([]byte(policy), 3) {
			if int(ours[0]) == kind && !isNumber(value, ours[2]) {
				return fmt.Errorf("SRTP parameter %d is not that of AES-128-GCM", kind)
			}
		}
	}
	return nil
}

// isNumber reports whether octets are n in big-endian order, of any width.
func isNumber(octets []byte, n byte) bool {
	if len(octets) == 0 {
		return false
	}
	want := make([]byte, len(octets))
	want[len(want)-1] = n
	return bytes.Equal(octets, want)
}
