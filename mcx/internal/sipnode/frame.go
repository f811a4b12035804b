package sipnode

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strconv"
	"strings"

	"github.com/emiago/sipgo/sip"
)

const (
	// maxMessage is the most that a datagram can hold, which RFC 3261 18.1.1 has everyone take.
	maxMessage = 65535
	// maxSkipped is the longest message that is read to its end, to keep its connection. Its
	// headers must be kept to find that end, so they have a lower limit.
	maxSkipped     = 1 << 20
	maxSkippedHead = 128 << 10

	messageTooLarge = 513
)

// errNoBoundary ends a connection. To guess where the next message begins could take a handset's
// body for a request of the SIP core.
var errNoBoundary = errors.New("the end of a message cannot be found")

// frame is one message that has not been parsed.
type frame struct {
	// head has the start line, the headers and the empty line, or as much of them as was kept.
	head []byte
	body []byte
	// fault says why it cannot be taken, and never quotes it.
	fault *Refusal
}

func malformed(why string) *Refusal { return &Refusal{Status: BadRequest, Warning: why} }

func tooLarge() *Refusal {
	return &Refusal{Status: messageTooLarge, Warning: fmt.Sprintf("the message has more than %d octets", maxMessage)}
}

func isResponse(message []byte) bool {
	const version = "SIP/2.0 "
	return len(message) >= len(version) && strings.EqualFold(string(message[:len(version)]), version)
}

// splitDatagram follows RFC 3261 18.3: the body ends with the Content-Length, if there is one.
func splitDatagram(datagram []byte) frame {
	const emptyLine = "\r\n\r\n"
	end := bytes.Index(datagram, []byte(emptyLine))
	if end < 0 {
		return frame{head: datagram, fault: malformed("no empty line ends the headers")}
	}
	end += len(emptyLine)
	f := frame{head: datagram[:end]}
	rest := datagram[end:]

	length, err := bodyLength(f.head)
	switch {
	case errors.Is(err, errNoLength):
		f.body = bytes.Clone(rest)
	case err != nil:
		f.fault = malformed(err.Error())
	case length > len(rest):
		f.fault = malformed("the body is shorter than its Content-Length")
	default:
		f.body = bytes.Clone(rest[:length])
	}
	return f
}

// skipEmptyLines reads up to a start line (RFC 3261 7.5). Two in a row ask for one (RFC 5626 3.5.1).
func skipEmptyLines(stream *bufio.Reader, pong func() error) error {
	var lines int
	for {
		octet, err := stream.ReadByte()
		if err != nil {
			return err
		}
		if octet != '\r' && octet != '\n' && octet != 0 {
			return stream.UnreadByte()
		}
		if octet == '\n' {
			lines++
		}
		if lines == 2 {
			lines = 0
			if err := pong(); err != nil {
				return err
			}
		}
	}
}

// readFrame reads one message of a stream. Unless it returns an error, the next message follows, even
// if this one has a fault.
func readFrame(stream *bufio.Reader) (f frame, err error) {
	f.head, err = readHead(stream)
	if errors.Is(err, errNoBoundary) {
		f.fault = tooLarge()
	}
	if err != nil {
		return f, err
	}

	length, err := bodyLength(f.head)
	if err != nil {
		f.fault = malformed(err.Error())
		if errors.Is(err, errNoLength) && announcesNoBody(f.head) {
			return f, nil
		}
		return f, errNoBoundary
	}
	if length <= maxMessage-len(f.head) {
		f.body = make([]byte, length)
		_, err = io.ReadFull(stream, f.body)
		return f, err
	}

	f.fault = tooLarge()
	if length > maxSkipped-len(f.head) {
		return f, errNoBoundary
	}
	_, err = stream.Discard(length)
	return f, err
}

func readHead(stream *bufio.Reader) (head []byte, err error) {
	for !bytes.HasSuffix(head, []byte("\n\r\n")) && !bytes.HasSuffix(head, []byte("\n\n")) {
		part, err := stream.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			return head, err
		}
		if len(head)+len(part) > maxSkippedHead {
			return head, errNoBoundary
		}
		head = append(head, part...)
	}
	return head, nil
}

// splitHead returns the start line and the header lines, unfolded, up to the first empty line.
func splitHead(head []byte) (startLine string, headers []string) {
	startLine, rest, _ := strings.Cut(string(head), "\n")
	for line := range strings.Lines(unfold(rest)) {
		line = strings.TrimRight(line, "\r\n")
		if line == "" {
			break
		}
		headers = append(headers, line)
	}
	return strings.TrimSpace(startLine), headers
}

// valuesIn returns the values of a header that has a compact name too.
func valuesIn(headers []string, name, compact string) (values []string) {
	for _, line := range headers {
		key, value, _ := strings.Cut(line, ":")
		key = strings.TrimSpace(key)
		if strings.EqualFold(key, name) || strings.EqualFold(key, compact) {
			values = append(values, strings.TrimSpace(value))
		}
	}
	return values
}

var errNoLength = errors.New("there is no Content-Length")

func bodyLength(head []byte) (int, error) {
	_, headers := splitHead(head)
	values := valuesIn(headers, "Content-Length", "l")
	if values == nil {
		return 0, errNoLength
	}
	if len(slices.Compact(values)) > 1 {
		return 0, errors.New("there are different values of Content-Length")
	}
	length, err := strconv.ParseUint(values[0], 10, 31)
	if err != nil {
		return 0, errors.New("the Content-Length is not a number of octets")
	}
	return int(length), nil
}

// announcesNoBody reports whether a head is SIP, and lacks the type that a body must have (RFC 3261 7.4.1).
func announcesNoBody(head []byte) bool {
	startLine, headers := splitHead(head)
	return strings.Contains(startLine, "SIP/2.0") && valuesIn(headers, "Content-Type", "c") == nil
}

// parse drops sipgo's error, which quotes the message.
func (f frame) parse() (sip.Message, *Refusal) {
	if f.fault != nil {
		return nil, f.fault
	}
	parser := sip.NewParser(sip.WithHeadersParsers(headerParsers))
	message, _, err := parser.ParseHeaders(plainHead(f.head), false)
	if err != nil {
		return nil, malformed("the start line or a header cannot be parsed")
	}
	if message.Via() == nil || message.CSeq() == nil {
		return nil, malformed("the Via or the CSeq is missing")
	}
	message.SetBody(f.body)
	return message, nil
}

// salvage returns a request with those headers that can be parsed, and no Request-URI. Its method is
// the first word of the start line.
func salvage(head []byte) *sip.Request {
	startLine, lines := splitHead(plainHead(head[:min(len(head), maxMessage)]))
	method, _, _ := strings.Cut(startLine, " ")
	request := sip.NewRequest(sip.RequestMethod(strings.ToUpper(method)), sip.Uri{})
	for _, line := range lines {
		headers, err := headerParsers.ParseHeader(nil, []byte(line))
		if err != nil || strings.Contains(line, "\r") {
			continue
		}
		for _, header := range headers {
			request.AppendHeader(header)
		}
	}
	return request
}
