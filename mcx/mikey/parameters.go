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
	encrypted        = 0x40
	algorithmGCM     = 1
	ivOffset, ivSize = 12, 16
	protectedHeader  = ivOffset + ivSize + 4
	notRevoked       = 1
)

// payloadCipher is keyed as in TS 33.180 F.1.5.
func (k *Key) payloadCipher() cipher.AEAD {
	derived := mac(k.secret[:], []byte{0x53}, k.id.bytes(), []byte{0, 4})
	return must(cipher.NewGCMWithNonceSize(must(aes.NewCipher(derived[16:])), ivSize))
}

func (k *Key) sealParameters(revoked bool, now time.Time) []byte {
	// Type; status; no times of activation and expiry; no text; a list of no groups.
	plain := slices.Concat([]byte{byte(k.id.Purpose()), 0, 0, 0, notRevoked}, make([]byte, 5+5+2), []byte{0, 1, 0})
	if revoked {
		plain[4] = 0
	}
	iv := make([]byte, ivSize)
	_, _ = rand.Read(iv) // It never fails.
	seconds := binary.BigEndian.AppendUint64(nil, uint64(now.Unix()))[3:]
	header := slices.Concat([]byte{protectedPayload}, seconds, make([]byte, 5), []byte{algorithmGCM}, iv, k.id.bytes())
	sealed := k.payloadCipher().Seal(nil, iv, plain, header)
	return slices.Concat(header, []byte{0, 0, byte(len(sealed))}, sealed)
}

// revokedBy reads the status from key parameters, protected or not.
func (k *Key) revokedBy(parameters []byte) (bool, error) {
	if len(parameters) > 0 && parameters[0]&encrypted != 0 {
		r := reader{rest: parameters}
		header := r.take(protectedHeader)
		_ = r.octet()
		sealed := r.sized()
		var err error
		if parameters, err = k.payloadCipher().Open(nil, header[ivOffset:][:ivSize], sealed, header); err != nil {
			return false, errors.New("the key parameters cannot be decrypted")
		}
	}
	if len(parameters) < 5 {
		return false, errors.New("the key has no status")
	}
	return parameters[4]&notRevoked == 0, nil
}
