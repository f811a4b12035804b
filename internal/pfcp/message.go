// Package pfcp is the profile of PFCP (TS 29.244) that msfc and msfu speak, built on go-pfcp's codec. The
// manual's page on PFCP describes the profile.
//
// Start with session.go, which turns a [Session] into messages and back, with detection.go (PDR),
// forwarding.go (FAR) and qos.go (QER) for its rules. node.go and claim.go have the association, and
// usage.go the counters. poll.go has the feed of changes, which carries findings.go and counts.go.
// What TS 29.244 lacks travels in the enterprise elements of enterprise.go.
// endpoint.go is the transport, with retransmission and the detection of duplicates.
package pfcp

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// MaxMessage is the longest message accepted. The longest session fits.
const MaxMessage = 16384

// Message is one PFCP message.
type Message struct {
	Type     uint8
	SEID     uint64 // Of a session message.
	sequence uint32
	elements elements
}

// This makes go-pfcp treat a grouped element as a plain payload, which [elements.group] parses on demand.
// Otherwise go-pfcp would parse every group on arrival, and encode it once for each level above it.
func init() { ie.SetIsGroupedFun(func(uint16) bool { return false }) }

var errVersion = errors.New("not PFCP version 1")

func (m *Message) isSession() bool { return m.Type >= message.MsgTypeSessionEstablishmentRequest }

// isRequest relies on the numbering of the types. Requests are odd up to Version Not Supported, which
// is a response without a request of its own, and even after it.
func (m *Message) isRequest() bool {
	if m.Type < message.MsgTypeVersionNotSupportedResponse {
		return m.Type%2 == 1
	}
	return m.Type%2 == 0
}

func (m *Message) marshal() ([]byte, error) {
	if m.isSession() {
		return message.NewGeneric(m.Type, m.SEID, m.sequence, m.elements...).Marshal()
	}
	return message.NewGenericWithoutSEID(m.Type, m.sequence, m.elements...).Marshal()
}

// parse reads one datagram, which the message goes on referring to. If the header
// was good, it returns a message even with an error, so that it can be answered.
func parse(datagram []byte) (*Message, error) {
	header, err := message.ParseHeader(datagram)
	if err != nil {
		return nil, err
	}
	m := &Message{Type: header.Type, SEID: header.SEID, sequence: header.SequenceNumber}
	version := header.Flags >> 5
	switch {
	case version != 1:
		return m, errVersion
	case len(datagram) > MaxMessage:
		return m, Reject(ie.CauseInvalidLength, 0, fmt.Sprintf("longer than the limit of %d bytes", MaxMessage))
	case int(header.Length)+4 != len(datagram): // The length leaves out the first four octets.
		return m, Reject(ie.CauseInvalidLength, 0, "the header's length is not the datagram's")
	}
	m.elements, err = parseElements(header.Payload)
	if err != nil {
		return m, Reject(ie.CauseInvalidLength, 0, "an element runs past its end")
	}
	return m, nil
}

// parseElements reads the content of a message or of a group. It checks the lengths itself,
// because go-pfcp takes a last element that is cut off after its header for an empty one.
func parseElements(content []byte) (elements, error) {
	const typeAndLength = 4
	parsed, err := ie.ParseMultiIEs(content)
	if err != nil {
		return nil, err
	}
	for _, element := range parsed {
		if element.MarshalLen() != typeAndLength+int(element.Length) {
			return nil, io.ErrUnexpectedEOF
		}
	}
	return parsed, nil
}

// Error is a request's refusal.
type Error struct {
	Cause uint8
	// Element is the type of the element at fault, or 0.
	Element uint16
	// Detail does not cross the wire.
	Detail string
}

// Reject returns an [*Error].
func Reject(cause uint8, element uint16, detail string) error {
	return &Error{Cause: cause, Element: element, Detail: detail}
}

func (e *Error) Error() string {
	text := fmt.Sprintf("PFCP cause %d", e.Cause)
	if e.Element != 0 {
		text += fmt.Sprintf(", element %d", e.Element)
	}
	if e.Detail != "" {
		text += ": " + e.Detail
	}
	return text
}

// Err returns nil if a response says that its request was accepted.
func (m *Message) Err() error {
	cause, err := m.elements.payload(ie.Cause, 1)
	if err != nil {
		return errors.New("the response has no cause")
	}
	if cause[0] == ie.CauseRequestAccepted {
		return nil
	}
	refusal := &Error{Cause: cause[0]}
	if b, err := m.elements.payload(ie.OffendingIE, 2); err == nil {
		refusal.Element = binary.BigEndian.Uint16(b)
	}
	return refusal
}

// elements is the content of a message or of a grouped element. Unknown ones are
// ignored, and so are octets after those that we know, as TS 29.244 requires.
type elements []*ie.IE

func (e elements) all(kind uint16) (found elements) {
	for _, element := range e {
		if element.Type == kind {
			found = append(found, element)
		}
	}
	return found
}

func (e elements) has(kind uint16) bool {
	return slices.ContainsFunc(e, func(element *ie.IE) bool { return element.Type == kind })
}

// payload returns the value of a mandatory element of at least length octets.
func (e elements) payload(kind uint16, length int) ([]byte, error) {
	for _, element := range e {
		if element.Type != kind {
			continue
		}
		if len(element.Payload) < length {
			return nil, errIncorrect(kind)
		}
		return element.Payload, nil
	}
	return nil, Reject(ie.CauseMandatoryIEMissing, kind, "missing")
}

// group returns the content of a mandatory grouped element.
func (e elements) group(kind uint16) (elements, error) {
	payload, err := e.payload(kind, 0)
	if err != nil {
		return nil, err
	}
	members, err := parseElements(payload)
	if err != nil {
		return nil, errIncorrect(kind)
	}
	return members, nil
}

func errIncorrect(kind uint16) error { return Reject(ie.CauseMandatoryIEIncorrect, kind, "malformed") }
