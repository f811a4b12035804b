package body

import (
	"bytes"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"strings"

	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/tmgimap"
)

const (
	maxSize    = 64 << 10
	maxParts   = 16
	maxNesting = 2
)

// ErrUnsupported is a body with no usage-info, location-info or MIKEY part.
var ErrUnsupported = errors.New("the body has no part about bearers, keys or location")

func checkSize(data []byte) error {
	if len(data) > maxSize {
		return fmt.Errorf("the body has %d octets; the limit is %d", len(data), maxSize)
	}
	return nil
}

type parser struct {
	Body
	home  tmgimap.PLMN
	parts int
	// seen holds the media types that may occur only once, and have.
	seen map[string]bool
}

// Parse reads a body of up to 64 KiB and 16 parts, in any order, and skips parts of
// other types. A TMGI that has no PLMN gets home.
func Parse(contentType string, data []byte, home tmgimap.PLMN) (*Body, error) {
	if err := checkSize(data); err != nil {
		return nil, err
	}
	p := parser{home: home, seen: map[string]bool{}}
	if err := p.read(contentType, data, 0); err != nil {
		return nil, err
	}
	if p.Usage == nil && p.Location == nil && p.MIKEY == nil {
		return nil, ErrUnsupported
	}
	return &p.Body, nil
}

func (p *parser) read(contentType string, data []byte, nesting int) (err error) {
	kind, parameters, _ := mime.ParseMediaType(contentType) // A type that cannot be read is unknown.
	switch kind {
	case "multipart/mixed", "multipart/related":
		return p.readMultipart(parameters["boundary"], data, nesting+1)
	case usage.TypeMBMS, usage.TypeMBS:
		info, err := usage.Parse(kind, data, p.home)
		if err != nil {
			return err
		}
		p.Usage = append(p.Usage, *info)
		return nil
	case subchannel.MediaType:
		p.SDP, err = subchannel.ParseDescription(data)
	case location.MediaType:
		p.Location, err = location.Parse(data)
	case typeInfo:
		p.User, err = parseUser(data)
	case typeMIKEY:
		p.MIKEY = append([]byte(nil), data...)
	default:
		return nil
	}
	// With two parts of one type, a proxy might check one while we act on the other.
	if p.seen[kind] {
		return fmt.Errorf("the body has two parts of type %s", kind)
	}
	p.seen[kind] = true
	return err
}

func (p *parser) readMultipart(boundary string, data []byte, nesting int) error {
	if nesting > maxNesting {
		return fmt.Errorf("multipart is nested more than %d deep", maxNesting)
	}
	// The library would accept a body that ends within a part's headers.
	if !bytes.Contains(data, []byte("--"+boundary+"--")) {
		return errors.New("multipart: there is no closing boundary")
	}

	parts := multipart.NewReader(bytes.NewReader(data), boundary)
	for {
		next, err := parts.NextPart()
		if err == io.EOF { //nolint:errorlint // A wrapped EOF is a body that was cut short.
			return nil
		}
		if err != nil {
			return fmt.Errorf("multipart: %w", err)
		}
		p.parts++
		if p.parts > maxParts {
			return fmt.Errorf("multipart: more than %d parts", maxParts)
		}

		content, err := decodePart(next)
		if err != nil {
			return fmt.Errorf("multipart: %w", err)
		}
		if err := p.read(next.Header.Get("Content-Type"), content, nesting); err != nil {
			return err
		}
	}
}

func decodePart(part *multipart.Part) ([]byte, error) {
	if strings.EqualFold(part.Header.Get("Content-Transfer-Encoding"), "base64") {
		return io.ReadAll(base64.NewDecoder(base64.StdEncoding, part))
	}
	return io.ReadAll(part)
}
