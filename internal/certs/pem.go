package certs

import (
	"bytes"
	"crypto/x509"
	"encoding/asn1"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"fmt"
	"regexp"
	"strings"
)

// maxBlocks is more certificates than fit in the largest file that is read.
const maxBlocks = 10_000

// block is one PEM block (RFC 7468). encoding/pem is not enough, because it skips a damaged block in silence.
type block struct {
	// number counts the blocks of the file from 1, and line is where this one begins.
	number, line int
	label        string
	der          []byte
	// encrypted means that it has the headers of RFC 1421 section 4.6.1, as an older key with a passphrase has.
	encrypted bool
	// damage is why der could not be read, or nil.
	damage error
}

func (b block) String() string { return fmt.Sprintf("block %d (line %d)", b.number, b.line) }

func (b block) isCertificate() bool { return b.label == "CERTIFICATE" }

func (b block) isKey() bool { return strings.HasSuffix(b.label, "PRIVATE KEY") }

// boundary matches the first or last line of a block.
var boundary = regexp.MustCompile(`-----(BEGIN|END) ([A-Z0-9 #.]{1,40})-----`)

// readBlocks returns the blocks of a file, of which there is one at least. It ignores the text between them.
func readBlocks(file []byte) ([]block, error) {
	// PEM is ASCII, so this is all that it takes to read UTF-16.
	text := strings.ReplaceAll(string(file), "\x00", "")
	text = strings.NewReplacer("\r\n", "\n", "\r", "\n").Replace(text)

	boundaries := boundary.FindAllStringSubmatchIndex(text, 2*maxBlocks+1)
	if len(boundaries) == 0 {
		return nil, whyNotPEM(file)
	}
	if len(boundaries) > 2*maxBlocks {
		return nil, fmt.Errorf("has more than the limit of %d PEM blocks", maxBlocks)
	}

	scanner := blockScanner{line: 1}
	var end int
	for _, at := range boundaries {
		before := text[end:at[0]]
		label := text[at[4]:at[5]]
		scanner.line += strings.Count(before, "\n")
		if text[at[2]:at[3]] == "BEGIN" {
			scanner.begin(label, before)
		} else {
			scanner.end(label, before)
		}
		end = at[1]
	}
	leaveOutIrregular(scanner.blocks, text)
	return scanner.blocks, nil
}

// leaveOutIrregular marks the blocks that encoding/pem skips, unless it skips them all. Indenting one block among
// others may be how an authority or a key has been taken out of use.
func leaveOutIrregular(blocks []block, text string) {
	// These are byte-order marks, no-break spaces and DOS's end of file, in UTF-8 and in what is left of UTF-16.
	clean := strings.NewReplacer("\ufeff", "", "\xff\xfe", "", "\xfe\xff", "", "\u00a0", " ", "\xa0", " ", "\x1a", "")
	isRegular := map[string]bool{}
	decoded, rest := pem.Decode([]byte(clean.Replace(text)))
	for decoded != nil {
		isRegular[string(decoded.Bytes)] = true
		decoded, rest = pem.Decode(rest)
	}
	if len(isRegular) == 0 {
		return
	}
	for i, b := range blocks {
		if b.damage == nil && !isRegular[string(b.der)] {
			blocks[i].damage = errIrregular
		}
	}
}

// blockScanner pairs the boundaries of a file.
type blockScanner struct {
	blocks []block
	line   int
	// inBlock means that the last of the blocks has not ended.
	inBlock bool
}

var (
	errNoBegin      = errors.New("its BEGIN line is missing or damaged; copy it again")
	errNoEnd        = errors.New("its END line is missing or damaged; copy it again")
	errCommentedOut = errors.New("there is text before its BEGIN, on the same line; remove the text, or the block")
	errIrregular    = errors.New("its BEGIN or END is indented or shares its line, unlike those of other blocks; " +
		"put each at the start of a line of its own, or remove the block")
)

func (s *blockScanner) add(label string, damage error) {
	s.blocks = append(s.blocks, block{number: len(s.blocks) + 1, line: s.line, label: label, damage: damage})
}

// isVisible is false for all but ASCII, since the rest is a byte-order mark or some kind of space.
func isVisible(r rune) bool { return r > ' ' && r <= '~' }

func (s *blockScanner) begin(label, before string) {
	sameLine := before[strings.LastIndex(before, "\n")+1:]
	s.inBlock = true
	if strings.ContainsFunc(sameLine, isVisible) {
		s.add(label, errCommentedOut)
	} else {
		s.add(label, errNoEnd)
	}
}

func (s *blockScanner) end(label, body string) {
	if !s.inBlock {
		s.add(label, errNoBegin)
		return
	}
	s.inBlock = false
	b := &s.blocks[len(s.blocks)-1]
	if b.label == label && errors.Is(b.damage, errNoEnd) {
		b.decode(body)
	}
}

func (b *block) decode(body string) {
	var encoded strings.Builder
	for line := range strings.Lines(body) {
		isHeader := strings.Contains(line, ":")
		if isHeader {
			b.encrypted = b.encrypted || strings.Contains(line, "ENCRYPTED")
			continue
		}
		for _, r := range line {
			if isVisible(r) {
				encoded.WriteRune(r)
			}
		}
	}

	b.der, b.damage = base64.StdEncoding.DecodeString(encoded.String())
	if b.damage != nil {
		b.damage = errors.New("its text is not base64; copy it again")
	}
}

// whyNotPEM says what a file without any block is, and how to make PEM of it.
func whyNotPEM(file []byte) error {
	_, certErr := x509.ParseCertificate(file)
	_, keyErr := parseKey(file)
	const javaKeyStore = "\xfe\xed\xfe\xed"
	switch {
	case len(bytes.TrimSpace(file)) == 0:
		return errors.New("is empty")
	case certErr == nil:
		return errors.New("is a certificate in DER, not PEM; convert it with: " +
			"openssl x509 -inform DER -in FILE -out NEW")
	case keyErr == nil:
		return errors.New("is a key in DER, not PEM; convert it with: openssl pkey -inform DER -in FILE -out NEW")
	case bytes.HasPrefix(file, []byte(javaKeyStore)):
		return errors.New("is a Java key store, not PEM; export it as PKCS#12 with keytool -importkeystore, " +
			"and convert that with openssl pkcs12")
	case bytes.HasPrefix(file, []byte("LS0tLS1CRUdJTi")): // This is "-----BEGIN" in base64.
		return errors.New("is PEM that has been encoded once more; decode it with: base64 -d FILE")
	}
	return whichContainer(file)
}

// whichContainer tells the binary containers apart by the first member of their SEQUENCE.
func whichContainer(file []byte) error {
	var container struct{ First, Second asn1.RawValue }
	_, err := asn1.Unmarshal(file, &container)
	const pkcs12Version = "\x02\x01\x03"
	// Some programs write PKCS#12 in BER, with a SEQUENCE of indefinite length, which asn1 refuses.
	isBER := bytes.HasPrefix(file, []byte("\x30\x80"+pkcs12Version))
	switch {
	case isBER || string(container.First.FullBytes) == pkcs12Version:
		return errors.New("is PKCS#12, not PEM; convert it with: openssl pkcs12 -nodes -in FILE -out NEW")
	case err != nil:
	case container.First.Tag == asn1.TagOID:
		return errors.New("is PKCS#7 in DER, not PEM; convert it with: " +
			"openssl pkcs7 -inform DER -print_certs -in FILE -out NEW")
	case container.First.Tag == asn1.TagSequence && container.Second.Tag == asn1.TagOctetString:
		return errors.New("is an encrypted key in DER; MSF takes no passphrase, so decrypt it with: " +
			"openssl pkcs8 -inform DER -in FILE -out NEW")
	}
	return errors.New(`holds no PEM certificate or key, which begins with a line like "-----BEGIN CERTIFICATE-----"`)
}
