package mikey

import (
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/mcx/internal/eccsi"
	"github.com/msf-gateway/msf/mcx/internal/sakke"
)

// Payload types (RFC 3830 6.1, RFC 6043 6.1, RFC 6509 4.1).
const (
	payloadSign      = 4
	payloadTime      = 5
	payloadPolicy    = 10
	payloadRand      = 11
	payloadIdentity  = 14
	payloadExtension = 21
	payloadSAKKE     = 26
)

// Roles of an IDR payload (RFC 6043 6.6, RFC 6509 4.4, TS 33.180 E.7).
const (
	roleInitiator    = 1
	roleResponder    = 2
	roleInitiatorKMS = 6
	roleResponderKMS = 7
	roleInitiatorUID = 8
	roleResponderUID = 9
)

const (
	version             = 1
	typeSAKKE           = 26
	prfSHA256           = 1
	identityURI         = 1
	parameterSet        = 1
	schemeUID           = 2
	extensionParameters = 7

	// A SIGN payload starts with 4 bits of type and 12 bits of length. An ECCSI signature has 129
	// octets (RFC 6507), yet TS 33.180 E.1.2 has the length say 32, which is the size of r and of s.
	signatureECCSI    = 2 << 12
	signatureHeader   = signatureECCSI | len(eccsi.Signature{})
	signatureHeader32 = signatureECCSI | 32

	maxMessage = 8192
	maxURI     = 1024
)

// message is an I_MESSAGE.
type message struct {
	id         KeyID
	session    cryptoSession
	timestamp  uint64 // NTP
	random     []byte
	identities [roleResponderUID + 1]string // by role
	sealed     sakke.Sealed
	parameters []byte
	signature  eccsi.Signature
	// length32 means that the SIGN payload gives its length as 32.
	length32 bool
}

// signedPart returns all that the signature covers, which is all that comes before it.
func (m *message) signedPart() []byte {
	w := writer{
		out:           slices.Concat([]byte{version, typeSAKKE, 0, prfSHA256}, m.id.bytes(), []byte{0, mapEmpty}),
		nextPayloadAt: 2,
	}

	w.begin(payloadTime, 0)
	w.out = binary.BigEndian.AppendUint64(w.out, m.timestamp)
	w.begin(payloadRand, byte(len(m.random)))
	w.out = append(w.out, m.random...)
	for role, identity := range m.identities {
		if identity != "" {
			w.begin(payloadIdentity, byte(role), identityURI)
			w.lengthPrefixed([]byte(identity))
		}
	}
	w.begin(payloadPolicy, 0, 0)
	w.lengthPrefixed([]byte(policy))
	w.begin(payloadSAKKE, parameterSet, schemeUID)
	w.lengthPrefixed(m.sealed[:])
	if m.parameters != nil {
		w.begin(payloadExtension, extensionParameters)
		w.lengthPrefixed(m.parameters)
	}

	// The signature is always last, and so has no "next payload" field.
	w.out[w.nextPayloadAt] = payloadSign
	header := signatureHeader
	if m.length32 {
		header = signatureHeader32
	}
	return binary.BigEndian.AppendUint16(w.out, uint16(header))
}

// writer chains payloads. The type of each is in the "next payload" field of the one before.
type writer struct {
	out           []byte
	nextPayloadAt int
}

// begin starts a payload with its own "next payload" field, and the octets after that.
func (w *writer) begin(kind byte, octets ...byte) {
	w.out[w.nextPayloadAt] = kind
	w.nextPayloadAt = len(w.out)
	w.out = append(w.out, 0)
	w.out = append(w.out, octets...)
}

func (w *writer) lengthPrefixed(value []byte) {
	w.out = binary.BigEndian.AppendUint16(w.out, uint16(len(value)))
	w.out = append(w.out, value...)
}

// reader returns zeros once its input has run out, so that its callers need check only once.
type reader struct {
	rest      []byte
	truncated bool
}

func (r *reader) take(n int) []byte {
	if n > len(r.rest) {
		r.rest = nil
		r.truncated = true
		return make([]byte, n)
	}
	taken := r.rest[:n:n]
	r.rest = r.rest[n:]
	return taken
}

func (r *reader) octet() int             { return int(r.take(1)[0]) }
func (r *reader) uint16() int            { return int(binary.BigEndian.Uint16(r.take(2))) }
func (r *reader) lengthPrefixed() []byte { return r.take(r.uint16()) }

func parse(data []byte) (*message, error) {
	if len(data) > maxMessage {
		return nil, fmt.Errorf("longer than %d octets", maxMessage)
	}
	m := &message{}
	r := &reader{rest: data}
	seen, err := m.read(r)
	switch {
	case r.truncated: // This comes first, since the reader's zeros may have caused err.
		return nil, errors.New("cut short")
	case err != nil:
		return nil, err
	case len(r.rest) > 0:
		return nil, errors.New("octets follow the signature")
	case !seen[payloadTime] || !seen[payloadRand] || !seen[payloadSAKKE]:
		return nil, errors.New("the timestamp, RAND or SAKKE payload is missing")
	}
	return m, nil
}

// read reads up to the end of the signature, and returns the types of the payloads before that.
func (m *message) read(r *reader) (seen map[int]bool, err error) {
	next, err := m.readHeader(r)
	if err != nil {
		return nil, err
	}

	seen = map[int]bool{}
	for !r.truncated && next != payloadSign {
		kind := next
		mayRepeat := kind == payloadIdentity || kind == payloadPolicy || kind == payloadExtension
		if seen[kind] && !mayRepeat {
			return nil, fmt.Errorf("payload %d comes twice", kind)
		}
		seen[kind] = true
		next = r.octet()
		if err := m.readPayload(kind, r); err != nil {
			return nil, err
		}
	}

	header := r.uint16()
	if header != signatureHeader && header != signatureHeader32 {
		return nil, fmt.Errorf("the signature is not ECCSI's: it has type %d and length %d", header>>12, header&0xfff)
	}
	m.length32 = header == signatureHeader32
	m.signature = eccsi.Signature(r.take(len(m.signature)))
	return seen, nil
}

func (m *message) readHeader(r *reader) (next int, err error) {
	if r.octet() != version || r.octet() != typeSAKKE {
		return 0, errors.New("not MIKEY-SAKKE")
	}
	next = r.octet()
	prf := r.octet() & 0x7f
	if prf != prfSHA256 {
		return 0, fmt.Errorf("PRF %d is not HMAC-SHA-256", prf)
	}
	m.id = KeyID(binary.BigEndian.Uint32(r.take(4)))
	m.session, err = readSessionMap(r)
	return next, err
}

func (m *message) readPayload(kind int, r *reader) error {
	switch kind {
	case payloadTime:
		if r.octet() > 1 {
			return errors.New("the timestamp is not NTP's")
		}
		m.timestamp = binary.BigEndian.Uint64(r.take(8))
	case payloadRand:
		m.random = r.take(r.octet())
		if len(m.random) < randSize {
			return errors.New("RAND is shorter than 16 octets")
		}
	case payloadIdentity:
		return m.readIdentity(r)
	case payloadPolicy:
		return m.session.readPolicy(r)
	case payloadSAKKE:
		return m.readSAKKE(r)
	case payloadExtension:
		extension := r.octet()
		data := r.lengthPrefixed()
		if extension == extensionParameters {
			m.parameters = data
		}
	default: // Payloads have no common length field, so an unknown one cannot be skipped.
		return fmt.Errorf("payload %d stands where the signature should", kind)
	}
	return nil
}

// readIdentity skips an identity whose role is unknown.
func (m *message) readIdentity(r *reader) error {
	role := r.octet()
	r.take(1) // the ID type
	value := r.lengthPrefixed()
	if role >= len(m.identities) {
		return nil
	}
	if m.identities[role] != "" {
		return fmt.Errorf("two identities have role %d", role)
	}
	m.identities[role] = string(value)
	return nil
}

func (m *message) readSAKKE(r *reader) error {
	set := r.octet()
	scheme := r.octet()
	data := r.lengthPrefixed()
	if set != parameterSet || scheme != schemeUID || len(data) != len(m.sealed) {
		return errors.New("the SAKKE payload is not of parameter set 1 and ID scheme 2")
	}
	m.sealed = sakke.Sealed(data)
	return nil
}
