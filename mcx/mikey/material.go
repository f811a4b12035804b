package mikey

import (
	"bytes"
	"crypto/sha256"
	"encoding/binary"
	"encoding/hex"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"strconv"
	"strings"
	"time"

	"github.com/msf-gateway/msf/mcx/internal/eccsi"
	"github.com/msf-gateway/msf/mcx/internal/sakke"
)

const (
	maxDocument = 1 << 20
	maxEntries  = 64
	// ntpEpoch is the seconds from 1900 to 1970.
	ntpEpoch = 2208988800
)

// entry is a KmsCertificate or a KmsKeySet (TS 33.180 D.3), as it was written.
type entry struct {
	XMLName                      xml.Name
	KMS                          string `xml:"KmsUri"`
	Format                       string `xml:"UserIdFormat"`
	User                         string `xml:"UserUri"`
	UserKeyPeriod, UserKeyOffset string
	PubEncKey, PubAuthKey        string
	KeyPeriodNo, Revoked         string

	UserDecryptKey, UserSigningKeySSK, UserPubTokenPVT string
}

// readEntries finds the entries wherever they stand, so that a signed answer reads like a bare one.
func readEntries(document []byte) (entries []entry, err error) {
	if len(document) > maxDocument {
		return nil, fmt.Errorf("larger than %d octets", maxDocument)
	}
	d := xml.NewDecoder(bytes.NewReader(bytes.TrimLeft(document, "\ufeff \t\r\n")))
	// A converted file often keeps its old declaration.
	d.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }
	for {
		token, err := d.Token()
		switch {
		case errors.Is(err, io.EOF) && len(entries) == 0:
			return nil, errors.New("holds no KmsCertificate or KmsKeySet")
		case errors.Is(err, io.EOF):
			return entries, nil
		case err != nil:
			return nil, err
		}
		start, ok := token.(xml.StartElement)
		if ok && (start.Name.Local == "KmsCertificate" || start.Name.Local == "KmsKeySet") {
			var e entry
			if err := d.DecodeElement(&e, &start); err != nil {
				return nil, err
			}
			e.KMS, e.User, e.Revoked = strings.TrimSpace(e.KMS), strings.TrimSpace(e.User), strings.TrimSpace(e.Revoked)
			entries = append(entries, e)
		}
	}
}

// fields converts an entry's texts, and keeps their mistakes. No mistake quotes a key.
type fields struct{ err error }

func (f *fields) number(name, text string, least uint64) int64 {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 40)
	if err != nil || n < least {
		f.err = errors.Join(f.err, fmt.Errorf("%s is not a whole number from %d", name, least))
	}
	return int64(n)
}

func (f *fields) octets(name, text string) []byte {
	digits := strings.Join(strings.Fields(text), "")
	b, err := hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
	if err != nil || len(b) == 0 {
		f.err = errors.Join(f.err, fmt.Errorf("%s is missing or not in hex; a key that is encrypted for transport must be decrypted first", name))
	}
	return b
}

// certificate is the public side of a KMS.
type certificate struct {
	uri            string
	period, offset int64 // seconds
	digest         [sha256.Size]byte
	encryption     *sakke.Domain
	authentication *eccsi.Domain
}

func (e entry) certificate() (c *certificate, err error) {
	var f fields
	c = &certificate{uri: e.KMS, period: f.number("UserKeyPeriod", e.UserKeyPeriod, 1), offset: f.number("UserKeyOffset", e.UserKeyOffset, 0)}
	z := f.octets("PubEncKey", e.PubEncKey)
	kpak := f.octets("PubAuthKey", e.PubAuthKey)
	switch {
	case strings.TrimSpace(e.Format) != "2":
		return nil, errors.New("UserIdFormat is not 2")
	case len(e.KMS) > maxURI:
		return nil, fmt.Errorf("KmsUri is longer than %d octets", maxURI)
	case f.err != nil:
		return nil, f.err
	}
	c.digest = sha256.Sum256(z)
	if c.encryption, err = sakke.NewDomain(z); err != nil {
		return nil, fmt.Errorf("PubEncKey: %w", err)
	}
	if c.authentication, err = eccsi.NewDomain(kpak); err != nil {
		return nil, fmt.Errorf("PubAuthKey: %w", err)
	}
	return c, nil
}

// uid is the identifier of a user in a key period (TS 33.180 F.2.1).
func (c *certificate) uid(user string, period int64) []byte {
	integer := func(n int64) string {
		return string(binary.BigEndian.AppendUint64(nil, uint64(n))[bits.LeadingZeros64(uint64(n)|1)/8:])
	}
	b := []byte{0}
	for _, value := range []string{"MIKEY-SAKKE-UID", user, c.uri, integer(c.period), integer(c.offset), integer(period)} {
		b = binary.BigEndian.AppendUint16(append(b, value...), uint16(len(value)))
	}
	sum := sha256.Sum256(b)
	return sum[:]
}

// keySet is an identity's secrets for one key period.
type keySet struct {
	kms      *certificate
	period   int64
	signer   *eccsi.Signer
	receiver *sakke.Receiver
}

func (s *keySet) covers(at time.Time) bool {
	return (at.Unix()+ntpEpoch-s.kms.offset)/s.kms.period == s.period
}

// keySet checks the secrets against each certificate of their KMS, which has two
// while it changes its master keys.
func (e entry) keySet(entries []entry, known map[entry]*certificate) (*keySet, error) {
	var f fields
	s := &keySet{period: f.number("KeyPeriodNo", e.KeyPeriodNo, 0)}
	rsk := f.octets("UserDecryptKey", e.UserDecryptKey)
	ssk := f.octets("UserSigningKeySSK", e.UserSigningKeySSK)
	pvt := f.octets("UserPubTokenPVT", e.UserPubTokenPVT)
	if f.err != nil {
		return nil, f.err
	}
	err := fmt.Errorf("no KmsCertificate is for %q", e.KMS)
	for _, issuer := range entries {
		if issuer.XMLName.Local != "KmsCertificate" || issuer.KMS != e.KMS {
			continue
		}
		if known[issuer] == nil {
			if known[issuer], err = issuer.certificate(); err != nil {
				return nil, fmt.Errorf("KmsCertificate: %w", err)
			}
		}
		s.kms = known[issuer]
		uid := s.kms.uid(e.User, s.period)
		if s.signer, err = s.kms.authentication.Signer(uid, ssk, pvt); err != nil {
			err = fmt.Errorf("UserSigningKeySSK: %w", err)
		} else if s.receiver, err = s.kms.encryption.Receiver(uid, rsk); err != nil {
			err = fmt.Errorf("UserDecryptKey: %w", err)
		} else {
			return s, nil
		}
	}
	return nil, err
}

// readKeySets returns the sets of one user.
func readKeySets(user string, documents [][]byte) (sets []*keySet, err error) {
	var entries []entry
	for i, document := range documents {
		found, err := readEntries(document)
		if err != nil {
			return nil, fmt.Errorf("document %d: %w", i+1, err)
		}
		for _, e := range found {
			if e.Revoked != "true" && e.Revoked != "1" && (e.XMLName.Local == "KmsCertificate" || e.User == user) {
				entries = append(entries, e)
			}
		}
	}
	if len(entries) > maxEntries {
		return nil, fmt.Errorf("more than %d certificates and key sets; remove those of past periods", maxEntries)
	}
	known := map[entry]*certificate{}
	for _, e := range entries {
		if e.XMLName.Local == "KmsKeySet" {
			set, err := e.keySet(entries, known)
			if err != nil {
				return nil, fmt.Errorf("KmsKeySet of period %.20q: %w", strings.TrimSpace(e.KeyPeriodNo), err)
			}
			sets = append(sets, set)
		}
	}
	if len(sets) == 0 {
		return nil, fmt.Errorf("no KmsKeySet that is not revoked has the UserUri %q", user)
	}
	return sets, nil
}
