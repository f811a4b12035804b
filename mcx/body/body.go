// Package body reads and writes the whole body of a SIP MESSAGE of TS 24.379 clauses 13
// and 14, whichever SIP stack carries it.
package body

import (
	"bytes"
	"crypto/rand"
	"errors"
	"fmt"

	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
)

// The values of the headers that go with a body.
const (
	// Service is for P-Asserted-Service and P-Preferred-Service.
	Service = "urn:urn-7:3gpp-service.ims.icsi.mcptt"
	// AcceptContact is for Accept-Contact.
	AcceptContact = `*;+g.3gpp.icsi-ref="urn%3Aurn-7%3A3gpp-service.ims.icsi.mcptt";require;explicit`
)

const (
	typeInfo  = "application/vnd.3gpp.mcptt-info+xml"
	typeMIKEY = "application/mikey"
)

// Body is the parts of a MESSAGE. A zero field is a part that is absent.
type Body struct {
	SDP *subchannel.Description
	// Usage has an item for each usage-info part.
	Usage    []usage.Info
	Location *location.Info
	// MIKEY is the I_MESSAGE of a key download.
	MIKEY []byte
	// User is the MCPTT ID in the mcptt-request-uri of the mcptt-info part.
	User string
	// Ignored is set by [Parse] if it has left out an invalid part or value that the rest can do without.
	// It names the first.
	Ignored error
}

// part is one part of a multipart body.
type part struct {
	// headers is the value of Content-Type, and any header lines after it.
	headers string
	marshal func() ([]byte, error)
}

// parts returns the parts that are present, in the order in which they are written.
func (b *Body) parts() []part {
	var parts []part
	if b.SDP != nil {
		headers := subchannel.MediaType + "\r\nContent-Disposition: render"
		parts = append(parts, part{headers: headers, marshal: b.SDP.Marshal})
	}
	for _, info := range b.Usage {
		parts = append(parts, part{headers: info.Form.MediaType(), marshal: info.Marshal})
	}
	if b.Location != nil {
		parts = append(parts, part{headers: location.MediaType, marshal: b.Location.Marshal})
	}
	if len(b.MIKEY) > 0 {
		parts = append(parts, part{headers: typeMIKEY, marshal: func() ([]byte, error) { return b.MIKEY, nil }})
	}
	if b.User != "" {
		parts = append(parts, part{headers: typeInfo, marshal: func() ([]byte, error) { return marshalUser(b.User) }})
	}
	return parts
}

// Marshal returns the body as multipart/mixed, and the Content-Type to send it with.
func (b *Body) Marshal() (contentType string, data []byte, err error) {
	parts := b.parts()
	if len(parts) == 0 {
		return "", nil, errors.New("the body has no parts")
	}

	// The boundary is random, so that nobody can make a part contain it.
	boundary := rand.Text()[:16]
	var out bytes.Buffer
	for _, p := range parts {
		content, err := p.marshal()
		if err != nil {
			return "", nil, err
		}
		fmt.Fprintf(&out, "--%s\r\nContent-Type: %s\r\n\r\n%s\r\n", boundary, p.headers, content)
	}
	fmt.Fprintf(&out, "--%s--\r\n", boundary)

	if err := checkSize(out.Bytes()); err != nil {
		return "", nil, err
	}
	return "multipart/mixed;boundary=" + boundary, out.Bytes(), nil
}
