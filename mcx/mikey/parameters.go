package mikey

import (
	"crypto/aes"
	"crypto/cipher"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"slices"
	"time"
)

// The key parameters of TS 33.180 E.6 travel in a protected payload (8.5.4), under
// a key derived from the one that they describe.
const (
	protectedPayload = 0x43
	encryptedBit     = 0x40
	algorithmGCM     = 1
	ivOffset         = 12
	ivSize           = 16
	protectedHeader  = ivOffset + ivSize + 4
	// notRevoked is a bit of the status (E.6.9).
	notRevoked = 1
	timeSize   = 5
)

// keyParameters is what a receiver heeds of TS 33.180 table E.6.1-1. A time that is not set is zero.
type keyParameters struct {
	revoked            bool
	activation, expiry time.Time
}

// payloadCipher is keyed as in TS 33.180 F.1.5.
func (k *Key) payloadCipher() cipher.AEAD {
	derived := hmacSHA256(k.secret[:], []byte{0x53}, k.id.bytes(), []byte{0, 4})
	block := must(aes.NewCipher(derived[16:]))
	return must(cipher.NewGCMWithNonceSize(block, ivSize))
}

func (k *Key) sealParameters(revoked bool, now time.Time) []byte {
	var status byte = notRevoked
	if revoked {
		status = 0
	}
	plain := slices.Concat(
		[]byte{byte(k.id.Purpose())}, // the type
		[]byte{0, 0, 0, status},
		make([]byte, 2*timeSize), // no times of activation and expiry
		make([]byte, 2),          // no text
	)
	if k.id.Purpose() == MuSiK {
		// The list of groups is empty. An MSCCK has no such list (E.6.3).
		plain = append(plain, 0, 1, 0)
	}
	return k.sealPayload(plain, now)
}

func (k *Key) sealPayload(plain []byte, now time.Time) []byte {
	iv := make([]byte, ivSize)
	_, _ = rand.Read(iv) // It never fails.
	seconds := binary.BigEndian.AppendUint64(nil, uint64(now.Unix()))[3:]
	header := slices.Concat([]byte{protectedPayload}, seconds, make([]byte, 5), []byte{algorithmGCM}, iv, k.id.bytes())
	sealed := k.payloadCipher().Seal(nil, iv, plain, header)
	return slices.Concat(header, []byte{0, 0, byte(len(sealed))}, sealed)
}

func (k *Key) openParameters(payload []byte) ([]byte, error) {
	r := reader{rest: payload}
	header := r.take(protectedHeader)
	r.take(1)
	sealed := r.lengthPrefixed()

	iv := header[ivOffset : ivOffset+ivSize]
	plain, err := k.payloadCipher().Open(nil, iv, sealed, header)
	if err != nil {
		return nil, errors.New("the key parameters cannot be decrypted")
	}
	return plain, nil
}

// readParameters reads key parameters, protected or not.
func (k *Key) readParameters(content []byte) (p keyParameters, err error) {
	if len(content) > 0 && content[0]&encryptedBit != 0 {
		content, err = k.openParameters(content)
		if err != nil {
			return keyParameters{}, err
		}
	}

	r := &reader{rest: k.withoutElementHeader(content)}
	r.take(1) // The key's type is in its identifier too.
	status := binary.BigEndian.Uint32(r.take(4))
	if r.truncated {
		return keyParameters{}, errors.New("the key has no status")
	}
	p.revoked = status&notRevoked == 0
	p.activation = readKeyTime(r)
	p.expiry = readKeyTime(r)
	return p, nil
}

// withoutElementHeader removes an IEI and a length from before the key's type. E.6.1 leaves open whether
// the sender encrypts those two with the content. Taken for a status, they would revoke the key.
func (k *Key) withoutElementHeader(element []byte) []byte {
	r := &reader{rest: element}
	r.take(1) // the IEI, whose value the text does not give
	content := r.lengthPrefixed()
	fits := !r.truncated && len(r.rest) == 0 && len(content) > 0
	if fits && Purpose(content[0]) == k.id.Purpose() {
		return content
	}
	return element
}

// readKeyTime reads seconds since 1970, of which 0 means no time (E.6.4, E.6.10).
func readKeyTime(r *reader) time.Time {
	var seconds int64
	for _, octet := range r.take(timeSize) {
		seconds = seconds<<8 | int64(octet)
	}
	if seconds == 0 {
		return time.Time{}
	}
	return time.Unix(seconds, 0)
}
