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
	mapSRTP             = 0
	mapEmpty            = 1
	mapGeneric          = 2
	identityURI         = 1
	parameterSet        = 1
	schemeUID           = 2
	extensionParameters = 7
	// signatureHeader is type 2, ECCSI, and the length.
	signatureHeader = 2<<12 | len(eccsi.Signature{})

	maxMessage = 8192
	maxURI     = 1024
)

// policy is the one SRTP profile, as type, length and value: AES-GCM, the sizes of key
// and salt, the default PRF, no periodic derivation, and the size of the tag.
const policy = "\x00\x01\x06" + "\x01\x01\x10" + "\x04\x01\x0c" + "\x05\x01\x00" + "\x06\x01\x00" + "\x14\x01\x10"

// message is an I_MESSAGE.
type message struct {
	id         KeyID
	session    byte
	timestamp  uint64 // NTP
	random     []byte
	identities [roleResponderUID + 1]string // by role
	sealed     sakke.Sealed
	parameters []byte
	signature  eccsi.Signature
}

// unsigned returns all that the signature covers, which is all that comes before it.
func (m *message) unsigned() []byte {
	b := slices.Concat([]byte{version, typeSAKKE, 0, prfSHA256}, m.id.bytes(), []byte{0, mapEmpty})
	next := 2
	begin := func(kind byte, head ...byte) {
		b[next], next = kind, len(b)
		b = append(append(b, 0), head...)
	}
	sized := func(value []byte) { b = append(binary.BigEndian.AppendUint16(b, uint16(len(value))), value...) }

	begin(payloadTime, 0)
	b = binary.BigEndian.AppendUint64(b, m.timestamp)
	begin(payloadRand, byte(len(m.random)))
	b = append(b, m.random...)
	for role, identity := range m.identities {
		if identity != "" {
			begin(payloadIdentity, byte(role), identityURI)
			sized([]byte(identity))
		}
	}
	begin(payloadPolicy, 0, 0)
	sized([]byte(policy))
	begin(payloadSAKKE, parameterSet, schemeUID)
	sized(m.sealed[:])
	if m.parameters != nil {
		begin(payloadExtension, extensionParameters)
		sized(m.parameters)
	}
	b[next] = payloadSign
	return binary.BigEndian.AppendUint16(b, uint16(signatureHeader))
}

// reader gives zeros once it has run short, so that its callers check once.
type reader struct {
	rest  []byte
	short bool
}

func (r *reader) take(n int) (b []byte) {
	if n > len(r.rest) {
		r.rest = nil
		r.short = true
		return make([]byte, n)
	}
	b = r.rest[:n:n]
	r.rest = r.rest[n:]
	return b
}

func (r *reader) octet() int    { return int(r.take(1)[0]) }
func (r *reader) word() int     { return int(binary.BigEndian.Uint16(r.take(2))) }
func (r *reader) sized() []byte { return r.take(r.word()) }

func parse(b []byte) (*message, error) {
	if len(b) > maxMessage {
		return nil, fmt.Errorf("longer than %d octets", maxMessage)
	}
	m := &message{session: defaultSession}
	r := &reader{rest: b}
	next, err := m.readHeader(r)
	var seen []int
	for err == nil && !r.short && next != payloadSign {
		kind := next
		if slices.Contains(seen, kind) && kind != payloadIdentity && kind != payloadPolicy && kind != payloadExtension {
			return nil, fmt.Errorf("payload %d comes twice", kind)
		}
		seen, next = append(seen, kind), r.octet()
		err = m.readPayload(kind, r)
	}
	if err == nil {
		if r.word() != signatureHeader {
			err = errors.New("the signature is not ECCSI's")
		}
		m.signature = eccsi.Signature(r.take(len(m.signature)))
	}
	switch {
	case r.short:
		return nil, errors.New("cut short")
	case err != nil:
		return nil, err
	case len(r.rest) > 0:
		return nil, errors.New("octets follow the signature")
	case !slices.Contains(seen, payloadTime) || !slices.Contains(seen, payloadRand) || !slices.Contains(seen, payloadSAKKE):
		return nil, errors.New("the timestamp, RAND or SAKKE payload is missing")
	}
	return m, nil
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
	sessions := r.octet()
	kind := r.octet()
	if kind > mapGeneric {
		return 0, fmt.Errorf("unknown CS ID map type %d", kind)
	}
	// The first crypto session is the one that we key.
	for i := range sessions {
		id := defaultSession
		switch kind {
		case mapSRTP:
			r.take(9)
			id = 1
		case mapGeneric:
			id = int(r.take(2)[0])
			r.take(r.octet() & 0x7f)
			r.sized()
			r.take(r.octet())
		}
		if i == 0 {
			m.session = byte(id)
		}
	}
	return next, nil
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
		if len(m.random) < 16 {
			return errors.New("RAND is shorter than 16 octets")
		}
	case payloadIdentity:
		role := r.octet()
		_ = r.octet()
		value := r.sized()
		if role < len(m.identities) {
			if m.identities[role] != "" {
				return fmt.Errorf("two identities have role %d", role)
			}
			m.identities[role] = string(value)
		}
	case payloadPolicy:
		r.take(2)
		return checkPolicy(&reader{rest: r.sized()})
	case payloadSAKKE:
		set := r.octet()
		scheme := r.octet()
		data := r.sized()
		if set != parameterSet || scheme != schemeUID || len(data) != len(m.sealed) {
			return errors.New("the SAKKE payload is not of parameter set 1 and ID scheme 2")
		}
		m.sealed = sakke.Sealed(data)
	case payloadExtension:
		extension := r.octet()
		data := r.sized()
		if extension == extensionParameters {
			m.parameters = data
		}
	default: // Payloads have no common length field, so an unknown one cannot be skipped.
		return fmt.Errorf("payload %d stands where the signature should", kind)
	}
	return nil
}

// checkPolicy refuses a profile that contradicts ours.
func checkPolicy(r *reader) error {
	for len(r.rest) > 0 {
		kind := r.octet()
		value := r.take(r.octet())
		if r.short {
			return errors.New("the security policy is cut short")
		}
		for ours := range slices.Chunk([]byte(policy), 3) {
			if int(ours[0]) == kind && (len(value) == 0 || value[len(value)-1] != ours[2]) {
				return fmt.Errorf("SRTP parameter %d is not that of AES-128-GCM", kind)
			}
		}
	}
	return nil
}
