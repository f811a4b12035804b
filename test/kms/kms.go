// Package kms stands in for the key management server of TS 33.180. It shares no
// arithmetic for SAKKE with the product, so each checks the other. It does not work
// in constant time, and is for the lab alone.
package kms

import (
	"crypto/elliptic"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"encoding/binary"
	"fmt"
	"html"
	"math/big"
	"os"
	"path/filepath"
	"slices"
	"time"

	"filippo.io/nistec"

	"github.com/msf-gateway/msf/internal/sakkeset"
	"github.com/msf-gateway/msf/test/check"
)

// Period is how long a set of keys lasts.
const Period = 30 * 24 * time.Hour

// Server issues key material.
type Server struct {
	uri string
	// z and ksak are the master secrets of SAKKE (RFC 6508) and of ECCSI (RFC 6507).
	z, ksak *big.Int
	// EncryptionKey is Z, and AuthenticationKey is KPAK.
	EncryptionKey, AuthenticationKey []byte
}

// New returns a server with fresh master secrets.
func New(uri string) *Server { return withSecrets(uri, randomScalar(), randomScalar()) }

func withSecrets(uri string, z, ksak *big.Int) *Server {
	return &Server{uri: uri, z: z, ksak: ksak, EncryptionKey: sakkeTimes(z), AuthenticationKey: p256Times(ksak)}
}

func randomScalar() *big.Int { return check.Must(rand.Int(rand.Reader, elliptic.P256().Params().N)) }

func p256Times(k *big.Int) []byte {
	scalar := k.FillBytes(make([]byte, 32))
	return check.Must(nistec.NewP256Point().ScalarBaseMult(scalar)).Bytes()
}

// ReceiverKey returns the RSK of an identifier (RFC 6508 6.1.1).
func (s *Server) ReceiverKey(id []byte) []byte {
	// RSK = [(a + z)^-1]P
	k := new(big.Int).SetBytes(id)
	k.Add(k, s.z)
	k.ModInverse(k, parseHex(sakkeset.Order))
	return sakkeTimes(k)
}

// SigningKey returns an SSK and its PVT for an identifier (RFC 6507 5.1.1).
func (s *Server) SigningKey(id []byte) (key, token []byte) { return s.signingKey(id, randomScalar()) }

func (s *Server) signingKey(id []byte, v *big.Int) (key, token []byte) {
	token = p256Times(v)
	generator := p256Times(big.NewInt(1))
	hs := sha256.Sum256(slices.Concat(generator, s.AuthenticationKey, id, token))

	// SSK = (KSAK + HS * v) modulo q
	ssk := new(big.Int).SetBytes(hs[:])
	ssk.Mul(ssk, v)
	ssk.Add(ssk, s.ksak)
	ssk.Mod(ssk, elliptic.P256().Params().N)
	return ssk.FillBytes(make([]byte, 32)), token
}

// uid returns a user's identifier for a key period (TS 33.180 F.2.1).
func (s *Server) uid(user string, period int64) []byte {
	periodLength := big.NewInt(int64(Period.Seconds())).Bytes()
	periodOffset := []byte{0}
	periodNumber := big.NewInt(period).Bytes()
	parts := [][]byte{[]byte("MIKEY-SAKKE-UID"), []byte(user), []byte(s.uri), periodLength, periodOffset, periodNumber}

	input := []byte{0}
	for _, part := range parts {
		input = append(input, part...)
		input = binary.BigEndian.AppendUint16(input, uint16(len(part)))
	}
	sum := sha256.Sum256(input)
	return sum[:]
}

// periodAt returns the number of the key period that holds a time. They count from NTP's epoch.
func periodAt(at time.Time) int64 {
	epoch := time.Date(1900, 1, 1, 0, 0, 0, 0, time.UTC)
	return (at.Unix() - epoch.Unix()) / int64(Period.Seconds())
}

// response has the elements that the schema of TS 33.180 D.3.5.1 requires.
func (s *Server) response(user, request, message string) []byte {
	return fmt.Appendf(nil, `<?xml version="1.0" encoding="UTF-8"?>
<KmsResponse xmlns="urn:3gpp:ns:mcsecKMSInterface:1.0" xmlns:xsi="http://www.w3.org/2001/XMLSchema-instance">
<UserUri>%s</UserUri>
<KmsUri>%s</KmsUri>
<Time>%s</Time>
<ClientReqUrl>/keymanagement/identity/v1/%s</ClientReqUrl>
<KmsMessage>
%s</KmsMessage>
</KmsResponse>
`, html.EscapeString(user), html.EscapeString(s.uri), time.Now().UTC().Format(time.RFC3339), request, message)
}

// Certificate returns the answer to a KMS Initialize request.
func (s *Server) Certificate() []byte {
	return s.response("sip:anyone@example.org", "init", fmt.Sprintf(`<KmsInit Version="1.0.0">
  <KmsCertificate Version="1.1.0" Role="Root">
    <KmsUri>%s</KmsUri>
    <UserIdFormat>2</UserIdFormat>
    <UserKeyPeriod>%.0f</UserKeyPeriod>
    <UserKeyOffset>0</UserKeyOffset>
    <PubEncKey>%X</PubEncKey>
    <PubAuthKey>%X</PubAuthKey>
  </KmsCertificate>
</KmsInit>
`, html.EscapeString(s.uri), Period.Seconds(), s.EncryptionKey, s.AuthenticationKey))
}

// Keys returns the answer to a KMS KeyProvision request, with a key set for the
// period of each time.
func (s *Server) Keys(user string, times ...time.Time) []byte {
	var periods []int64
	for _, at := range times {
		periods = append(periods, periodAt(at))
	}
	var sets string
	for _, period := range slices.Compact(periods) {
		id := s.uid(user, period)
		idText := base64.StdEncoding.EncodeToString(id)
		key, token := s.SigningKey(id)
		sets += fmt.Sprintf(`  <KmsKeySet Version="1.1.0">
    <KmsUri>%s</KmsUri>
    <UserUri>%s</UserUri>
    <UserID>%s</UserID>
    <KeyPeriodNo>%d</KeyPeriodNo>
    <UserDecryptKey xsi:type="KeyContentType">%X</UserDecryptKey>
    <UserSigningKeySSK xsi:type="KeyContentType">%X</UserSigningKeySSK>
    <UserPubTokenPVT xsi:type="KeyContentType">%X</UserPubTokenPVT>
  </KmsKeySet>
`, html.EscapeString(s.uri), html.EscapeString(user), idText, period, s.ReceiverKey(id), key, token)
	}
	return s.response(user, "keyprov", "<KmsKeyProv Version=\"1.0.0\">\n"+sets+"</KmsKeyProv>\n")
}

// Write saves the certificate and a user's keys for the next hour in a folder, and
// returns the files as a list for a configuration.
func (s *Server) Write(dir, name, user string) (string, error) {
	certificate := filepath.Join(dir, name+".kms.xml")
	keys := filepath.Join(dir, name+".keys.xml")
	if err := os.WriteFile(certificate, s.Certificate(), 0o600); err != nil {
		return "", err
	}
	now := time.Now()
	if err := os.WriteFile(keys, s.Keys(user, now, now.Add(time.Hour)), 0o600); err != nil {
		return "", err
	}
	return fmt.Sprintf("[%q, %q]", certificate, keys), nil
}
