package pfcp

import (
	"cmp"
	"errors"
	"time"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"
)

// The elements of a capture. Its packets are one stream of octets, which the controller reads piece by piece.
// The requests are those of the node, so that the last packets can be read after their session has ended.
const (
	captureElement  = 32784 // A CaptureRequest in a request, and a CaptureStatus in a response.
	capturedElement = 32785 // A piece of the stream, in a response.
)

const (
	// CaptureLease is how long a capture goes on without being read.
	CaptureLease = 5 * time.Second
	// MaxCapturePiece leaves room in a message for its other elements.
	MaxCapturePiece = MaxMessage - 384
)

// CaptureAction is what a [CaptureRequest] asks for.
type CaptureAction string

// The actions, in their order.
const (
	CaptureStart CaptureAction = "start"
	CaptureRead  CaptureAction = "read"
	// CaptureDrain reads too, but first ends the copying, so that the stream ends.
	CaptureDrain CaptureAction = "drain"
	CaptureClose CaptureAction = "close"
)

// CaptureRequest asks a user plane for the packets of a session.
type CaptureRequest struct {
	// ID is the controller's choice.
	ID     uint64        `json:"id"`
	Action CaptureAction `json:"action"`
	// SEID is the user plane's for the session, at the start.
	SEID uint64 `json:"seid,omitempty"`
	// Offset is where to read. The user plane forgets what comes before it.
	Offset uint64 `json:"offset,omitempty"`
	// Limit, unless it is 0, asks for a shorter piece than [MaxCapturePiece].
	Limit uint16 `json:"limit,omitempty"`
}

// PieceLimit returns the length of the longest piece that may answer the request.
func (r CaptureRequest) PieceLimit() int {
	return min(cmp.Or(int(r.Limit), MaxCapturePiece), MaxCapturePiece)
}

// Validate returns why the request is malformed, or nil.
func (r CaptureRequest) Validate() error {
	switch r.Action {
	case CaptureStart, CaptureRead, CaptureDrain, CaptureClose:
		return nil
	}
	return errors.New("the action is unknown")
}

// CaptureStatus goes with a piece of the stream.
type CaptureStatus struct {
	// Missed counts the packets that the stream lacks, since it began.
	Missed uint64 `json:"missed"`
	// IsLast means that the stream ends with this piece: it was drained, or its session has ended.
	IsLast bool `json:"last,omitempty"`
}

// Validate accepts any status.
func (CaptureStatus) Validate() error { return nil }

// RequestCapture returns an Association Update Request that changes no session.
func (n Node) RequestCapture(r CaptureRequest) *Message {
	return &Message{
		Type:     message.MsgTypeAssociationUpdateRequest,
		elements: elements{n.id(), documentElement(captureElement, r)},
	}
}

// AsksCapture reports whether a request is one of [Node.RequestCapture].
func (m *Message) AsksCapture() bool {
	_, found := m.elements.enterpriseValue(captureElement)
	return found && m.Type == message.MsgTypeAssociationUpdateRequest
}

// CaptureRequest reads a request for which [Message.AsksCapture] holds.
func (m *Message) CaptureRequest() (CaptureRequest, error) {
	return needDocument[CaptureRequest](m.elements, captureElement)
}

// ReportCaptured returns the response to a read.
func (n Node) ReportCaptured(request *Message, status CaptureStatus, piece []byte) *Message {
	response := n.Respond(request, 0, nil)
	response.elements = append(response.elements,
		documentElement(captureElement, status),
		ie.NewVendorSpecificIE(capturedElement, enterpriseID, piece),
	)
	return response
}

// Captured reads an accepting response to a read.
func (m *Message) Captured() (status CaptureStatus, piece []byte, err error) {
	status, err = needDocument[CaptureStatus](m.elements, captureElement)
	piece, _ = m.elements.enterpriseValue(capturedElement)
	return status, piece, err
}
