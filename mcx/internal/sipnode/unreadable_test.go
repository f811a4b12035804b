package sipnode_test

import (
	"bytes"
	"compress/flate"
	"compress/gzip"
	"compress/zlib"
	"io"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/msf-gateway/msf/mcx/internal/mcxtest"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/test/check"
)

const secret = "s3cret"

// unreadable returns the node's count by reason.
func (n *node) unreadable() map[string]float64 {
	registry := prometheus.NewRegistry()
	registry.MustRegister(n.Collector())
	counts := map[string]float64{}
	for _, family := range check.Must(registry.Gather()) {
		for _, metric := range family.GetMetric() {
			counts[metric.GetLabel()[0].GetValue()] = metric.GetCounter().GetValue()
		}
	}
	return counts
}

func TestABadMessageCostsItsConnectionNothing(t *testing.T) {
	proxy := mcxtest.Host()
	listener := listenTCP(t, proxy)
	n := start(t, mcxtest.Host(), proxy, nil, sipnode.TCP)
	result := sendLater(t, n, proxy)
	s, waiting := acceptOne(t, listener)

	// The body would be a request, if the node lost its place in the stream.
	inner := s.request("REGISTER", "")
	check.Contains(t, s.ask("MESSAGE", inner, "Max-Forwards: "+secret), "SIP/2.0 400 ", "branch=z9hG4bK2")
	check.Contains(t, s.ask("MESSAGE", inner, secret), "SIP/2.0 400 ")
	check.Contains(t, s.ask("MESSAGE", strings.Repeat(inner, 400)), "SIP/2.0 513 Message Too Large")
	check.Contains(t, s.exchange(strings.Replace(s.request("OPTIONS", ""), "l: 0\r\n", "", 1)),
		"SIP/2.0 400 ", "no Content-Length")
	longHeader := "Subject: " + strings.Repeat(secret, 11_000) + "\r\nl: "
	check.Contains(t, s.exchange(strings.Replace(s.request("OPTIONS", ""), "l: ", longHeader, 1)), "SIP/2.0 513 ")
	check.Must(io.WriteString(s, "SIP/2.0 "+secret+" OK\r\nl: 0\r\n\r\n"))
	check.Equal(t, "the answer to a keep-alive", s.exchange("\r\n\r\n"), "\r\n") // RFC 5626 3.5.1

	check.Must(s.Write(responseTo([]byte(waiting), 200)))
	check.OK(t, <-result)
	check.Equal(t, "requests taken", len(n.got), 0)
	check.Equal(t, "the counts", n.unreadable(), map[string]float64{"malformed": 4, "too_big": 2})
	check.Equal(t, "lines in the log", strings.Count(n.log.String(), "cannot be read"), 6)
	check.Equal(t, "the log quotes a message", strings.Contains(n.log.String(), secret), false)
}

func TestAMessageWithNoKnownEndClosesItsConnection(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	statuses := map[string]string{
		"c: text/plain": " 400 ", "l: -1": " 400 ", "l: 0\r\nContent-Length: 9": " 400 ", "l: 1048577": " 513 ",
	}
	for headers, status := range statuses {
		s := dial(t, sipnode.TCP, from, n.addr)
		request := strings.Replace(s.request("MESSAGE", ""), "l: 0", headers, 1)
		check.Must(io.WriteString(s, request+s.request("REGISTER", "")))
		check.Contains(t, string(check.Must(io.ReadAll(s))), status)
	}
	check.Equal(t, "requests taken", len(n.got), 0)
}

// RFC 3261 18.3.
func TestADatagramsLength(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.UDP)
	s := dial(t, sipnode.UDP, from, n.addr)
	const contentType = "c: " + location.MediaType

	check.Contains(t, s.exchange(s.request("MESSAGE", report, contentType)+"<more"), " 200 OK")
	check.Contains(t, s.exchange(strings.Replace(s.request("MESSAGE", report, contentType), "\nl: ", "\nx: ", 1)),
		" 200 OK")
	check.Contains(t, s.exchange(strings.TrimSuffix(s.request("MESSAGE", report, contentType), ">")),
		" 400 ", "shorter than its Content-Length")
	check.Must(io.WriteString(s, "\r\n\r\n"))
	check.Must(io.WriteString(s, secret))
	check.Contains(t, s.ask("OPTIONS", ""), " 200 OK")
	check.Equal(t, "the counts", n.unreadable(), map[string]float64{"malformed": 2})
}

func pack[W io.WriteCloser](newWriter func(io.Writer) W, text string) string {
	var packed bytes.Buffer
	writer := newWriter(&packed)
	check.Must(io.WriteString(writer, text))
	if err := writer.Close(); err != nil {
		panic(err)
	}
	return packed.String()
}

// RFC 3261 8.2.3 and 20.12.
func TestCompressedBodies(t *testing.T) {
	from := mcxtest.Host()
	n := start(t, mcxtest.Host(), from, nil, sipnode.TCP)
	s := dial(t, sipnode.TCP, from, n.addr)
	bare := func(w io.Writer) *flate.Writer { return check.Must(flate.NewWriter(w, flate.BestSpeed)) }
	longest := report + strings.Repeat(" ", 65535-len(report))
	const acceptEncoding = "Accept-Encoding: deflate, gzip, identity\r\n"

	cases := []struct{ header, content, want string }{
		{"Content-Encoding: deflate", pack(zlib.NewWriter, report), " 200 OK"},
		{"Content-Encoding: deflate", pack(bare, report), " 200 OK"},
		{"e: GZIP", pack(gzip.NewWriter, longest), " 200 OK"},
		{"e: identity", report, " 200 OK"},
		{"e: deflate,gzip", pack(gzip.NewWriter, pack(zlib.NewWriter, report)), " 200 OK"},
		{"e: gzip", pack(gzip.NewWriter, longest+" "), " 413 "},
		{"e: gzip", report, "cannot be unpacked as gzip"},
		{"e: deflate", pack(zlib.NewWriter, report)[:20], " 400 "},
		{"e: br", report, " 415 "},
		{"e: br", report, acceptEncoding},
		{"e: gzip, gzip, gzip", report, acceptEncoding},
	}
	for _, c := range cases {
		check.Contains(t, s.ask("MESSAGE", c.content, "c: "+location.MediaType, c.header), c.want)
	}
	check.Equal(t, "reports taken", len(n.got), 5)
}
