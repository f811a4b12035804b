package pfcp

import (
	"bytes"
	"net/netip"
	"testing"

	"github.com/wmnsk/go-pfcp/ie"
	"github.com/wmnsk/go-pfcp/message"

	"github.com/msf-gateway/msf/internal/trace"
	"github.com/msf-gateway/msf/test/check"
)

var tracedNode = Node{Addr: netip.MustParseAddr("192.0.2.1")}

func responseWithVoiceIn(kind uint16) []byte {
	m := &Message{
		Type:     message.MsgTypeAssociationUpdateResponse,
		elements: elements{tracedNode.id(), ie.NewVendorSpecificIE(kind, enterpriseID, []byte("voice"))},
	}
	return check.Must(m.marshal())
}

func TestATraceShowsNoVoice(t *testing.T) {
	captured := responseWithVoiceIn(capturedElement)
	datagrams := map[string][]byte{
		"a capture":                  captured,
		"a capture that is cut off":  captured[:len(captured)-1],
		"an element of a later kind": responseWithVoiceIn(40000),
		"RTP":                        []byte("\x80\x60\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00voice"),
	}
	for name, datagram := range datagrams {
		length, _ := tracedLength(datagram)
		check.Equal(t, name+" shows voice", bytes.Contains(datagram[:length], []byte("voi")), false)
	}

	_, isCapture := tracedLength(captured)
	check.Equal(t, "a capture is left out whole", isCapture, true)
	known := responseWithVoiceIn(usageElement)
	length, _ := tracedLength(known)
	check.Equal(t, "what is shown of a known element", length, len(known))
}

func TestAPollAndItsEmptyResponseAreMarked(t *testing.T) {
	request := tracedNode.Poll(Poll{Size: SmallPage})
	request.sequence = 7
	check.Equal(t, "the request", pollOf(check.Must(request.marshal())), trace.Poll{IsRequest: true, Sequence: 7})

	accepted := check.Must(tracedNode.Respond(request, 0, nil).marshal())
	check.Equal(t, "the response", pollOf(accepted), trace.Poll{IsEmptyResponse: true, Sequence: 7})
	refused := check.Must(tracedNode.Respond(request, 0, NoAssociation()).marshal())
	check.Equal(t, "a refusal", pollOf(refused), trace.Poll{Sequence: 7})
}

func FuzzTracedLength(f *testing.F) {
	f.Add(responseWithVoiceIn(capturedElement))
	f.Add(responseWithVoiceIn(usageElement))
	f.Fuzz(func(t *testing.T, datagram []byte) {
		length, _ := tracedLength(datagram)
		check.Equal(t, "the length is within the datagram", length >= 0 && length <= len(datagram), true)
	})
}
