package body

import (
	"bytes"
	"cmp"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"mime"
	"mime/multipart"
	"slices"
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
	// These say why a part could not be read. Whether the body can do without it depends on the others.
	sdpErr, locationErr, userErr error
}

// Parse reads a body of up to 64 KiB and 16 parts, in any order, and skips parts of
// other types. A TMGI that has no PLMN gets home. An invalid part is an error only if the others need it.
func Parse(contentType string, data []byte, home tmgimap.PLMN) (*Body, error) {
	if err := checkSize(data); err != nil {
		return nil, err
	}
	p := parser{home: home, seen: map[string]bool{}}
	if err := p.read(contentType, data, 0); err != nil {
		return nil, err
	}
	if err := p.checkNeededParts(); err != nil {
		return nil, err
	}
	p.Ignored = cmp.Or(p.Ignored, p.locationErr, p.sdpErr, p.userErr)
	return &p.Body, nil
}

func (p *parser) checkNeededParts() error {
	if p.Usage == nil && p.Location == nil && p.MIKEY == nil {
		return cmp.Or(p.locationErr, ErrUnsupported)
	}
	announces := slices.ContainsFunc(p.Usage, func(info usage.Info) bool { return info.Announcements != nil })
	if announces && p.sdpErr != nil {
		return p.sdpErr
	}
	// Only a location report comes without an mcptt-info part (TS 24.379 13.3.4.2).
	isLocationReport := p.Usage == nil && p.MIKEY == nil && p.Location.Report != nil
	if isLocationReport {
		return nil
	}
	return p.userErr
}

func (p *parser) readLocation(data []byte) {
	info, err := location.Parse(data)
	if err != nil {
		p.locationErr = err
		return
	}
	p.Location = info
	p.Ignored = cmp.Or(p.Ignored, info.Ignored)
}

func (p *parser) read(contentType string, data []byte, nesting int) error {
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
		p.Ignored = cmp.Or(p.Ignored, info.Ignored)
		return nil
	case subchannel.MediaType:
		p.SDP, p.sdpErr = subchannel.ParseDescription(data)
	case location.MediaType:
		p.readLocation(data)
	case typeInfo:
		p.User, p.userErr = parseUser(data)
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
	return nil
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
		if err == io.EOF { // A wrapped EOF is a body that was cut short.
			return nil
		}
		if err != nil {
			return fmt.Errorf("multipart: %w", err)
		}
		p.parts++
		if p.parts > maxParts {
			return fmt.Errorf("multipart: more than %d parts", maxParts)
		}

		if err := p.readPart(next, nesting); err != nil {
			return err
		}
	}
}

func (p *parser) readPart(part *multipart.Part, nesting int) error {
	content, err := io.ReadAll(part)
	if err != nil {
		return fmt.Errorf("multipart: %w", err)
	}
	if strings.EqualFold(part.Header.Get("Content-Transfer-Encoding"), "base64") {
		// A part that is not in base64 after all is judged as it is, by the reader for its type.
		if decoded, err := base64.StdEncoding.AppendDecode(nil, content); err == nil {
			content = decoded
		}
	}
	return p.read(part.Header.Get("Content-Type"), content, nesting)
}
