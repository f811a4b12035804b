// Package fecsdp reads the SDP of a FEC-Request, in the vocabulary of MBMS (TS 26.346,
// RFC 6064) or of the IETF (RFC 6364). SDP libraries refuse the protocol names of both.
package fecsdp

import (
	"cmp"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/processing"
)

const (
	maxLength = 16 << 10
	// raptor is the FEC Encoding ID of RFC 6681 scheme 1.
	raptor = "1"
	// defaultWindow is for a description that names none.
	defaultWindow = 200 * time.Millisecond
)

// Options says what the SDP does not.
type Options struct {
	// BlockFirst reads FEC-OTI-extension as the longest block and then the symbol
	// size. RFC 6681 clause 6.2.1.2 has them the other way round.
	BlockFirst bool
}

// Parse returns valid FEC without a repair rate. Its error wraps one of the kinds in
// package processing.
func Parse(sdp []byte, o Options) (*processing.FEC, error) {
	if len(sdp) > maxLength {
		return nil, fmt.Errorf("%w: the SDP may have %d octets", processing.ErrLimit, maxLength)
	}
	d, err := split(string(sdp))
	if err != nil {
		return nil, err
	}
	fec := &processing.FEC{}
	for _, m := range d.media {
		var stream processing.Stream
		switch {
		case m.to.Port() == 0: // It is switched off (RFC 3264 clause 5.1).
			continue
		case m.protocol == "UDP/MBMS-REPAIR":
			stream, err = d.mbms(m, o)
		case len(m.all("fec-repair-flow")) > 0:
			stream, err = d.ietf(m)
		default:
			continue
		}
		if err != nil {
			return nil, err
		}
		if len(stream.Flows) == 0 {
			return nil, malformed("repair flow %s protects nothing", m.to)
		}
		stream.Repair = m.to
		fec.Streams = append(fec.Streams, stream)
	}
	if fec.Streams == nil {
		return nil, malformed("there is no repair flow")
	}
	if err := fec.Validate(); err != nil {
		return nil, err
	}
	return fec, nil
}

func malformed(format string, args ...any) error {
	return fmt.Errorf("%w: %s", processing.ErrMalformed, fmt.Sprintf(format, args...))
}

// description is the lines that matter here.
type description struct {
	session section
	media   []*section
}

type section struct {
	protocol string
	to       netip.AddrPort
	// attributes are by their names in lower case.
	attributes map[string][]string
}

func (s *section) all(name string) []string { return s.attributes[name] }

// one returns the first value of an attribute, or "".
func (s *section) one(name string) string { return cmp.Or(s.all(name)...) }

func split(text string) (*description, error) {
	d := &description{session: section{attributes: map[string][]string{}}}
	current := &d.session
	for _, line := range strings.FieldsFunc(strings.TrimPrefix(text, "\ufeff"), func(r rune) bool { return r == '\r' || r == '\n' || r == 0 }) {
		kind, value, ok := strings.Cut(strings.TrimSpace(line), "=")
		words := append(strings.Fields(value), "", "", "")
		switch {
		case kind == "" && !ok:
		case len(kind) != 1 || !ok:
			return nil, malformed("%.60q is not a line of SDP", line)
		case kind == "m":
			first, _, _ := strings.Cut(words[1], "/")
			port, err := strconv.ParseUint(first, 10, 16)
			if err != nil {
				return nil, malformed("%.60q has no port", line)
			}
			current = &section{strings.ToUpper(words[2]), netip.AddrPortFrom(d.session.to.Addr(), uint16(port)), map[string][]string{}}
			d.media = append(d.media, current)
		case kind == "c":
			address, _, _ := strings.Cut(words[2], "/")
			addr, err := netip.ParseAddr(address)
			if err != nil || addr.Zone() != "" || addr.Is4In6() {
				return nil, malformed("%.60q has no IP address", line)
			}
			current.to = netip.AddrPortFrom(addr, current.to.Port())
		case kind == "a":
			name, value, _ := strings.Cut(value, ":")
			name = strings.ToLower(strings.TrimSpace(name))
			current.attributes[name] = append(current.attributes[name], strings.TrimSpace(value))
		}
	}
	return d, nil
}

// parameter finds name=value, or name:value, in a list.
func parameter(list, name string) string {
	words := strings.FieldsFunc(strings.ToLower(list), func(r rune) bool { return strings.ContainsRune(" \t;,=:", r) })
	for i := 0; i+1 < len(words); i++ {
		if words[i] == name {
			return words[i+1]
		}
	}
	return ""
}

// number reads a decimal. One that is too great for its field is past a limit.
func number[T uint8 | uint16 | uint32](what, text string) (T, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, malformed("%s %.20q is not a number", what, text)
	}
	if n > uint64(^T(0)) {
		return 0, fmt.Errorf("%w: %s is %d", processing.ErrLimit, what, n)
	}
	return T(n), nil
}

func checkScheme(parameters string) error {
	id := parameter(parameters, "encoding-id")
	if _, err := number[uint32]("encoding-id", id); err != nil {
		return err
	}
	if strings.TrimLeft(id, "0") != raptor {
		return fmt.Errorf("%w: encoding-id %s; only Raptor, 1, is", processing.ErrUnsupported, id)
	}
	return nil
}

// window reads a time that is in milliseconds, unless it ends in "us".
func window(text string) (time.Duration, error) {
	if text == "" {
		return defaultWindow, nil
	}
	unit := time.Millisecond
	if strings.HasSuffix(text, "us") {
		unit = time.Microsecond
	}
	n, err := number[uint32]("the window", strings.TrimSpace(strings.TrimSuffix(strings.TrimSuffix(text, "us"), "ms")))
	return time.Duration(n) * unit, err
}
