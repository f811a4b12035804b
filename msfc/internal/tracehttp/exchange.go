// Package tracehttp gives HTTP requests and responses to a trace, without their secrets.
//
// client.go and server.go watch an exchange. exchange.go writes each message as HTTP/2 frames that need no
// earlier frame, so that a trace can begin in the middle of a connection. shown.go lists the headers, parameters
// and members whose values a trace shows: any other value is replaced, so a new one cannot leak.
// redact.go and json.go do the replacing.
package tracehttp

import (
	"bytes"
	"maps"
	"net/http"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"

	"golang.org/x/net/http2"
	"golang.org/x/net/http2/hpack"

	"github.com/msf-gateway/msf/internal/trace"
)

const (
	// maxBody is the longest body that is shown, in octets. No longer one is read from a core.
	maxBody = 4 << 20
	// frameSize is the greatest that HTTP/2 allows without a setting (RFC 9113 section 4.2).
	frameSize = 16 << 10
)

// exchange is one request and its response.
type exchange struct {
	redactor
	// stream is made up, since net/http does not tell the real one.
	stream uint32
}

func newExchange(tap *trace.Tap) *exchange {
	const streamMask = 1<<31 - 1
	return &exchange{stream: (2*tap.Serial() - 1) & streamMask}
}

// ends are the addresses of a connection.
type ends struct{ local, remote netip.AddrPort }

// body keeps a copy of what is read or written.
type body struct {
	content []byte
	length  int
}

func (b *body) Write(p []byte) (int, error) {
	b.length += len(p)
	if b.length <= maxBody {
		b.content = append(b.content, p...)
	}
	return len(p), nil
}

// message is a request or a response without its secrets.
type message struct {
	// frames holds the content of each packet.
	frames  [][]byte
	comment string
}

func (e *exchange) request(r *http.Request, scheme string, content *body) message {
	e.learnHeader(r.Header)
	shownBody, comment := e.body(r.Header, content)
	authority := r.Host
	if authority == "" {
		authority = r.URL.Host
	}
	fields := []hpack.HeaderField{
		{Name: ":method", Value: e.text(r.Method)},
		{Name: ":scheme", Value: scheme},
		{Name: ":authority", Value: e.text(authority)},
		{Name: ":path", Value: e.text(r.URL.RequestURI())},
	}
	return message{frames: e.frames(fields, r.Header, shownBody), comment: comment}
}

func (e *exchange) response(status int, header http.Header, content *body) message {
	e.learnHeader(header)
	shownBody, comment := e.body(header, content)
	fields := []hpack.HeaderField{{Name: ":status", Value: strconv.Itoa(status)}}
	return message{frames: e.frames(fields, header, shownBody), comment: comment}
}

// frames ignores the errors of its writers, which write to memory.
func (e *exchange) frames(fields []hpack.HeaderField, header http.Header, content []byte) [][]byte {
	for _, name := range slices.Sorted(maps.Keys(header)) {
		for _, value := range header[name] {
			lowerName := strings.ToLower(name)
			fields = append(fields, hpack.HeaderField{Name: e.text(lowerName), Value: e.header(lowerName, value)})
		}
	}
	var block bytes.Buffer
	encoder := hpack.NewEncoder(&block)
	for _, field := range fields {
		field.Sensitive = true // This keeps it out of the dynamic table.
		_ = encoder.WriteField(field)
	}

	var out bytes.Buffer
	framer := http2.NewFramer(&out, nil)
	first := block.Next(frameSize)
	_ = framer.WriteHeaders(http2.HeadersFrameParam{
		StreamID: e.stream, BlockFragment: first, EndStream: len(content) == 0, EndHeaders: block.Len() == 0,
	})
	for block.Len() > 0 {
		fragment := block.Next(frameSize)
		_ = framer.WriteContinuation(e.stream, block.Len() == 0, fragment)
	}

	// The headers share a packet with the first DATA frame, so that most messages are one packet.
	var packets [][]byte
	rest := bytes.NewBuffer(content)
	for out.Len() > 0 || rest.Len() > 0 {
		if rest.Len() > 0 {
			data := rest.Next(frameSize)
			_ = framer.WriteData(e.stream, rest.Len() == 0, data)
		}
		packets = append(packets, bytes.Clone(out.Bytes()))
		out.Reset()
	}
	return packets
}

// noteVersion adds to the comment that a message was no HTTP/2 on the wire.
func (m *message) noteVersion(major int) {
	if major == 1 {
		m.comment = strings.TrimSuffix("HTTP/1 on the wire; "+m.comment, "; ")
	}
}

func (m *message) record(tap *trace.Tap, at time.Time, connection ends, sent bool) {
	packets := make([]trace.Packet, len(m.frames))
	for i, data := range m.frames {
		packets[i] = trace.Packet{
			Time:      at,
			Protocol:  trace.HTTP2,
			Transport: trace.TCP,
			Local:     connection.local,
			Remote:    connection.remote,
			Sent:      sent,
			Data:      data,
		}
	}
	packets[0].Comment = m.comment
	tap.Record(packets...)
}
