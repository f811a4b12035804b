package mikey

import (
	"bytes"
	"cmp"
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

// The names of the elements that an entry is read from.
const (
	certificateElement = "KmsCertificate"
	keySetElement      = "KmsKeySet"
)

// entry is a KmsCertificate or a KmsKeySet (TS 33.180 D.3), as it was written.
type entry struct {
	XMLName xml.Name
	KMS     string `xml:"KmsUri"`
	// The schema spells this element in the first way, and table D.3.2.2-1 in the second.
	Format                       string `xml:"UserIdFormat"`
	FormatOfTable                string `xml:"UserIDFormat"`
	User                         string `xml:"UserUri"`
	UserKeyPeriod, UserKeyOffset string
	PubEncKey, PubAuthKey        string
	KeyPeriodNo, Revoked         string
	ValidFrom, ValidTo           string

	UserDecryptKey, UserSigningKeySSK, UserPubTokenPVT string
}

func (e entry) isCertificate() bool { return e.XMLName.Local == certificateElement }

func (e entry) isRevoked() bool { return e.Revoked == "true" || e.Revoked == "1" }

// readEntries finds the entries at any depth, so that a signed answer reads like an unsigned one.
func readEntries(document []byte) (entries []entry, err error) {
	if len(document) > maxDocument {
		return nil, fmt.Errorf("larger than %d octets", maxDocument)
	}
	decoder := xml.NewDecoder(bytes.NewReader(bytes.TrimLeft(document, "\ufeff \t\r\n")))
	// A file that was converted to UTF-8 often keeps its old declaration.
	decoder.CharsetReader = func(_ string, r io.Reader) (io.Reader, error) { return r, nil }

	for {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		if err != nil {
			return nil, err
		}
		start, _ := token.(xml.StartElement) // Any other token gives no name.
		if start.Name.Local != certificateElement && start.Name.Local != keySetElement {
			continue
		}

		var e entry
		if err := decoder.DecodeElement(&e, &start); err != nil {
			return nil, err
		}
		e.KMS = strings.TrimSpace(e.KMS)
		e.User = strings.TrimSpace(e.User)
		e.Revoked = strings.TrimSpace(e.Revoked)
		entries = append(entries, e)
	}

	if len(entries) == 0 {
		return nil, errors.New("holds no KmsCertificate or KmsKeySet; an encrypted answer must be decrypted first")
	}
	return entries, nil
}

// fieldParser converts an entry's texts, and collects the errors. No error quotes a key.
type fieldParser struct{ err error }

func (f *fieldParser) number(name, text string, least uint64) int64 {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 40)
	if err != nil || n < least {
		f.err = errors.Join(f.err, fmt.Errorf("%s is not a whole number from %d", name, least))
	}
	return int64(n)
}

func (f *fieldParser) octets(name, text string) []byte {
	digits := strings.Join(strings.Fields(text), "")
	if len(digits)%2 == 1 {
		digits = "0" + digits
	}
	octets, err := hex.DecodeString(digits)
	if err != nil || len(octets) == 0 {
		const hint = "a key that is encrypted for transport must be decrypted first"
		f.err = errors.Join(f.err, fmt.Errorf("%s is missing or not in hex; %s", name, hint))
	}
	return octets
}

// certificate is the public side of a KMS.
type certificate struct {
	uri string
	// period is the length of a key period, and offset the start of the first, in seconds.
	period, offset int64
	// digest identifies the public encryption key.
	digest         [sha256.Size]byte
	encryption     *sakke.Domain
	authentication *eccsi.Domain
	validity       validity
}

func (e entry) certificate() (*certificate, error) {
	var fields fieldParser
	period := fields.number("UserKeyPeriod", e.UserKeyPeriod, 1)
	offset := fields.number("UserKeyOffset", e.UserKeyOffset, 0)
	z := fields.octets("PubEncKey", e.PubEncKey)
	kpak := fields.octets("PubAuthKey", e.PubAuthKey)
	switch {
	case strings.TrimSpace(cmp.Or(e.Format, e.FormatOfTable)) != "2":
		return nil, errors.New("UserIdFormat is not 2")
	case len(e.KMS) > maxURI:
		return nil, fmt.Errorf("KmsUri is longer than %d octets", maxURI)
	case fields.err != nil:
		return nil, fields.err
	}

	encryption, err := sakke.NewDomain(z)
	if err != nil {
		return nil, fmt.Errorf("PubEncKey: %w", err)
	}
	authentication, err := eccsi.NewDomain(kpak)
	if err != nil {
		return nil, fmt.Errorf("PubAuthKey: %w", err)
	}
	return &certificate{
		uri:            e.KMS,
		period:         period,
		offset:         offset,
		digest:         sha256.Sum256(z),
		encryption:     encryption,
		authentication: authentication,
		validity:       e.validity(),
	}, nil
}

// uid is the identifier of a user in a key period (TS 33.180 F.2.1).
func (c *certificate) uid(user string, period int64) []byte {
	parameters := []string{
		"MIKEY-SAKKE-UID", user, c.uri, shortestOctets(c.period), shortestOctets(c.offset), shortestOctets(period),
	}
	// The input is FC, which is 0, and then each parameter followed by its length.
	input := []byte{0}
	for _, parameter := range parameters {
		input = append(input, parameter...)
		input = binary.BigEndian.AppendUint16(input, uint16(len(parameter)))
	}
	sum := sha256.Sum256(input)
	return sum[:]
}

// shortestOctets returns a number in big-endian order, in as few octets as it needs but at least one.
func shortestOctets(n int64) string {
	octets := binary.BigEndian.AppendUint64(nil, uint64(n))
	leadingZeros := bits.LeadingZeros64(uint64(n)|1) / 8
	return string(octets[leadingZeros:])
}

// keySet is an identity's secrets for one key period.
type keySet struct {
	kms      *certificate
	period   int64
	signer   *eccsi.Signer
	receiver *sakke.Receiver
	validity validity
}

func (s *keySet) covers(at time.Time) bool {
	return (at.Unix()+ntpEpoch-s.kms.offset)/s.kms.period == s.period
}

// end returns the start of the next key period.
func (s *keySet) end() time.Time {
	return time.Unix((s.period+1)*s.kms.period+s.kms.offset-ntpEpoch, 0)
}

// keySet checks the secrets against each certificate of their KMS, which has two
// while it changes its master keys. parsed caches the certificates.
func (e entry) keySet(entries []entry, parsed map[entry]*certificate) (*keySet, error) {
	var fields fieldParser
	set := &keySet{period: fields.number("KeyPeriodNo", e.KeyPeriodNo, 0), validity: e.validity()}
	rsk := fields.octets("UserDecryptKey", e.UserDecryptKey)
	ssk := fields.octets("UserSigningKeySSK", e.UserSigningKeySSK)
	pvt := fields.octets("UserPubTokenPVT", e.UserPubTokenPVT)
	if fields.err != nil {
		return nil, fields.err
	}

	lastErr := fmt.Errorf("no KmsCertificate is for %q", e.KMS)
	for _, issuer := range entries {
		if !issuer.isCertificate() || issuer.KMS != e.KMS {
			continue
		}
		if parsed[issuer] == nil {
			kms, err := issuer.certificate()
			if err != nil {
				return nil, fmt.Errorf("KmsCertificate: %w", err)
			}
			parsed[issuer] = kms
		}

		set.kms = parsed[issuer]
		lastErr = set.loadSecrets(e.User, rsk, ssk, pvt)
		if lastErr == nil {
			return set, nil
		}
	}
	return nil, lastErr
}

// loadSecrets fails unless the set's KMS has issued the secrets to the user, for the set's period.
func (s *keySet) loadSecrets(user string, rsk, ssk, pvt []byte) (err error) {
	uid := s.kms.uid(user, s.period)
	s.signer, err = s.kms.authentication.Signer(uid, ssk, pvt)
	if err != nil {
		return fmt.Errorf("UserSigningKeySSK: %w", err)
	}
	s.receiver, err = s.kms.encryption.Receiver(uid, rsk)
	if err != nil {
		return fmt.Errorf("UserDecryptKey: %w", err)
	}
	return nil
}

// usableEntries returns the certificates and one user's key sets, without those that are revoked.
func usableEntries(user string, documents [][]byte) ([]entry, error) {
	var entries []entry
	for i, document := range documents {
		found, err := readEntries(document)
		if err != nil {
			return nil, fmt.Errorf("document %d: %w", i+1, err)
		}
		for _, e := range found {
			if !e.isRevoked() && (e.isCertificate() || e.User == user) {
				entries = append(entries, e)
			}
		}
	}
	if len(entries) > maxEntries {
		return nil, fmt.Errorf("more than %d certificates and key sets; remove those of past periods", maxEntries)
	}
	return entries, nil
}

// readKeySets returns the sets of one user.
func readKeySets(user string, documents [][]byte) ([]*keySet, error) {
	entries, err := usableEntries(user, documents)
	if err != nil {
		return nil, err
	}

	var sets []*keySet
	parsed := map[entry]*certificate{}
	for _, e := range entries {
		if e.isCertificate() {
			continue
		}
		set, err := e.keySet(entries, parsed)
		if err != nil {
			return nil, fmt.Errorf("KmsKeySet of period %.20q: %w", strings.TrimSpace(e.KeyPeriodNo), err)
		}
		sets = append(sets, set)
	}
	if len(sets) == 0 {
		return nil, fmt.Errorf("no KmsKeySet that is not revoked has the UserUri %q", user)
	}
	return sets, nil
}
