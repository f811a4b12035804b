// Package mikey delivers the keys of MCPTT's multicast signalling in MIKEY-SAKKE
// I_MESSAGEs (RFC 6509, TS 33.180), and protects control packets with them as SRTCP.
//
// A server makes a [Key] and wraps it for each user with its own [Identity]. A client
// unwraps it with its identity. This code has not been audited.
//
// Start with identity.go, where Unwrap decides whether a message is trusted. payloads.go,
// session.go and parameters.go have the wire format, and material.go reads what a KMS has issued.
package mikey

import (
	"bytes"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"slices"
	"sync"

	"github.com/pion/srtp/v3"

	"github.com/msf-gateway/msf/mcx/internal/sakke"
)

// Purpose is what a key is for.
type Purpose uint8

const (
	// MSCCK protects a bearer's Map and Unmap messages.
	MSCCK Purpose = 5
	// MuSiK protects floor control on a bearer.
	MuSiK Purpose = 6
)

// KeyID names a key. It is the CSB ID in MIKEY and the MKI in SRTCP.
type KeyID uint32

// Purpose returns what the top four bits say.
func (id KeyID) Purpose() Purpose { return Purpose(id >> 28) }

// String returns eight hex digits.
func (id KeyID) String() string { return fmt.Sprintf("%08x", uint32(id)) }

func (id KeyID) bytes() []byte { return binary.BigEndian.AppendUint32(nil, uint32(id)) }

const (
	randSize       = 16
	replayWindow   = 64
	masterKeySize  = 16
	masterSaltSize = 12
	// maxSealed bounds what a key remembers of its recipients, at about 40 MB.
	maxSealed = 1 << 17
)

// Key is a secret with its SRTCP state. It is safe for concurrent use. Of all who
// hold it, only its maker may call [Key.Protect].
type Key struct {
	id      KeyID
	secret  sakke.Secret
	random  []byte // RAND, which must be the same for all recipients
	session byte

	mu     sync.Mutex
	srtcp  *srtp.Context
	sealed map[recipient]sakke.Sealed
}

type recipient struct{ kms, uid [sha256.Size]byte }

// NewKey returns a random key with a random identifier.
func NewKey(purpose Purpose) *Key {
	var id [4]byte
	var secret sakke.Secret
	random := make([]byte, randSize)
	// rand.Read never fails.
	_, _ = rand.Read(id[:])
	_, _ = rand.Read(secret[:])
	_, _ = rand.Read(random)

	low28Bits := binary.BigEndian.Uint32(id[:]) >> 4
	return newKey(KeyID(purpose)<<28|KeyID(low28Bits), secret, random, mcpttSession)
}

func newKey(id KeyID, secret sakke.Secret, random []byte, session byte) *Key {
	k := &Key{
		id:      id,
		secret:  secret,
		random:  slices.Clone(random),
		session: session,
		sealed:  map[recipient]sakke.Sealed{},
	}

	// The constants are those of RFC 3830 4.1.3.
	const tekConstant, saltConstant = 0x2AD01C64, 0x39A2C14B
	masterKey := k.derive(tekConstant)[:masterKeySize]
	masterSalt := k.derive(saltConstant)[:masterSaltSize]
	k.srtcp = must(srtp.CreateContext(masterKey, masterSalt, srtp.ProtectionProfileAeadAes128Gcm,
		srtp.MasterKeyIndicator(id.bytes()),
		srtp.SRTCPReplayProtection(replayWindow),
	))
	return k
}

// equal compares the secrets in constant time. All else in a key is public.
func (k *Key) equal(other *Key) bool {
	samePublicPart := k.id == other.id && k.session == other.session && bytes.Equal(k.random, other.random)
	return samePublicPart && subtle.ConstantTimeCompare(k.secret[:], other.secret[:]) == 1
}

// must is for calls that fail only on a length, where the length is a constant.
func must[T any](v T, err error) T {
	if err != nil {
		panic("mikey: " + err.Error())
	}
	return v
}

func hmacSHA256(key []byte, parts ...[]byte) []byte {
	h := hmac.New(sha256.New, key)
	h.Write(slices.Concat(parts...))
	return h.Sum(nil)
}

// derive is the first block of PRF-HMAC-SHA-256 (RFC 3830 4.1.2 and 4.1.3, RFC 6043 6.1).
func (k *Key) derive(constant uint32) []byte {
	label := slices.Concat(binary.BigEndian.AppendUint32(nil, constant), []byte{k.session}, k.id.bytes(), k.random)
	a1 := hmacSHA256(k.secret[:], label)
	return hmacSHA256(k.secret[:], a1, label)
}

// ID returns the key's identifier.
func (k *Key) ID() KeyID { return k.id }

// String returns the identifier, so that printing a key does not show its secret.
func (k *Key) String() string { return k.id.String() }

// Protect turns one RTCP packet into SRTCP, with AES-128-GCM (RFC 7714).
func (k *Key) Protect(packet []byte) ([]byte, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.srtcp.EncryptRTCP(nil, packet, nil)
}

// Open undoes [Key.Protect]. It fails for a packet that is not protected by this key,
// was changed, was opened before, or is 64 or more behind the newest of its SSRC.
func (k *Key) Open(packet []byte) ([]byte, error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.srtcp.DecryptRTCP(nil, packet, nil)
}

// sealFor encrypts the secret to a user. SAKKE is slow, so the result is cached for each recipient
// and key period.
func (k *Key) sealFor(c *certificate, uid []byte) sakke.Sealed {
	to := recipient{kms: c.digest, uid: [sha256.Size]byte(uid)}
	k.mu.Lock()
	sealed, known := k.sealed[to]
	k.mu.Unlock()
	if known {
		return sealed
	}
	sealed = c.encryption.Seal(k.secret, uid)
	k.mu.Lock()
	defer k.mu.Unlock()
	if len(k.sealed) >= maxSealed {
		clear(k.sealed)
	}
	k.sealed[to] = sealed
	return sealed
}
