package diameter

import (
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/fiorix/go-diameter/v4/diam"
)

// MaxLength is the longest message that the protocol can carry.
const MaxLength = 1<<24 - 4

// Message is a header and its AVPs, still encoded.
type Message struct {
	header diam.Header
	Body   []byte
}

// Command returns the command code.
func (m *Message) Command() uint32 { return m.header.CommandCode }

// EndToEnd returns the identifier that a retransmission repeats.
func (m *Message) EndToEnd() uint32 { return m.header.EndToEndID }

func (m *Message) isRequest() bool { return m.header.CommandFlags&diam.RequestFlag != 0 }

func (m *Message) marshal() ([]byte, error) {
	header := m.header
	length := diam.HeaderLength + len(m.Body)
	if length > MaxLength {
		return nil, fmt.Errorf("a message of %d octets is too long for Diameter", length)
	}
	header.Version = 1
	header.MessageLength = uint32(length)
	b := make([]byte, diam.HeaderLength, length)
	header.SerializeTo(b)
	return append(b, m.Body...), nil
}

// errFraming marks a fault after which the next message cannot be found.
var errFraming = errors.New("the stream is not Diameter")

// readMessage reads one message. With an [*Error] it also returns as much of the message as is needed to
// answer it: the header, and of a message over the limit the start of its body.
func readMessage(r io.Reader, limit int) (*Message, error) {
	var header [diam.HeaderLength]byte
	if _, err := io.ReadFull(r, header[:]); err != nil {
		return nil, err
	}
	m := &Message{}
	if err := m.header.DecodeFromBytes(header[:]); err != nil {
		return nil, fmt.Errorf("%w: a message claims %d octets", errFraming, m.header.MessageLength)
	}
	length := int(m.header.MessageLength)
	if m.header.Version != 1 {
		return m, framingError(Errorf(UnsupportedVersion, "version %d is not 1", m.header.Version))
	}
	if length%4 != 0 {
		return m, framingError(Errorf(InvalidMessageLength, "length %d is not a multiple of 4", length))
	}

	const keptOfOversized = 2048
	bodyLength := length - diam.HeaderLength
	kept := bodyLength
	if length > limit {
		kept = min(bodyLength, keptOfOversized)
	}
	var err error
	m.Body, err = readBody(r, kept)
	if err != nil {
		return nil, err
	}
	if length <= limit {
		return m, nil
	}

	if _, err := io.CopyN(io.Discard, r, int64(bodyLength-kept)); err != nil {
		return nil, err
	}
	return m, Errorf(InvalidMessageLength, "the message is longer than the limit of %d octets", limit)
}

func framingError(result *Error) error {
	return fmt.Errorf("%w: %w", errFraming, result)
}

// readBody grows its buffer as data arrives, so that merely announcing a long message costs no memory.
func readBody(r io.Reader, length int) ([]byte, error) {
	const minStep = 64 << 10
	var body []byte
	for len(body) < length {
		have := len(body)
		step := min(length-have, max(have, minStep))
		body = slices.Grow(body, step)[:have+step]
		if _, err := io.ReadFull(r, body[have:]); err != nil {
			return nil, err
		}
	}
	return body, nil
}
