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
	// notRevoked is a bit of the status, whose last octet is at statusOffset.
	notRevoked   = 1
	statusOffset = 4
)

// payloadCipher is keyed as in TS 33.180 F.1.5.
func (k *Key) payloadCipher() cipher.AEAD {
	derived := hmacSHA256(k.secret[:], []byte{0x53}, k.id.bytes(), []byte{0, 4})
	block := must(aes.NewCipher(derived[16:]))
	return must(cipher.NewGCMWithNonceSize(block, ivSize))
}

func (k *Key) sealParameters(revoked bool, now time.Time) []byte {
	plain := slices.Concat(
		[]byte{byte(k.id.Purpose())}, // the type
		[]byte{0, 0, 0, notRevoked},  // the status
		make([]byte, 5+5),            // no times of activation and expiry
		make([]byte, 2),              // no text
		[]byte{0, 1, 0},              // a list of no groups
	)
	if revoked {
		plain[statusOffset] = 0
	}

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

// isRevoked reads the status from key parameters, protected or not.
func (k *Key) isRevoked(parameters []byte) (revoked bool, err error) {
	if len(parameters) > 0 && parameters[0]&encryptedBit != 0 {
		parameters, err = k.openParameters(parameters)
		if err != nil {
			return false, err
		}
	}
	if len(parameters) <= statusOffset {
		return false, errors.New("the key has no status")
	}
	return parameters[statusOffset]&notRevoked == 0, nil
}
