package fecsdp

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

// description is the lines of an SDP that matter here.
type description struct {
	session section
	media   []*section
}

// section is the session's part of a description, or that of one "m=" line.
type section struct {
	protocol string
	to       netip.AddrPort
	// attributes are indexed by their names in lower case.
	attributes map[string][]string
}

func (s *section) all(name string) []string { return s.attributes[name] }

// first returns the first value of an attribute that is not empty, or "".
func (s *section) first(name string) string { return cmp.Or(s.all(name)...) }

// isSwitchedOff reports a media line with port 0 (RFC 3264 clause 5.1).
func (s *section) isSwitchedOff() bool { return s.to.Port() == 0 }

// parseDescription tolerates a byte order mark, empty lines, any line ending and a closing NUL.
func parseDescription(text string) (*description, error) {
	d := &description{session: section{attributes: map[string][]string{}}}
	text = strings.TrimPrefix(text, "\ufeff")
	endsLine := func(r rune) bool { return r == '\r' || r == '\n' || r == 0 }
	for line := range strings.FieldsFuncSeq(text, endsLine) {
		if err := d.addLine(line); err != nil {
			return nil, err
		}
	}
	return d, nil
}

// lastSection returns the section that the next line belongs to.
func (d *description) lastSection() *section {
	if len(d.media) == 0 {
		return &d.session
	}
	return d.media[len(d.media)-1]
}

func (d *description) addLine(line string) error {
	trimmed := strings.TrimSpace(line)
	if trimmed == "" {
		return nil
	}
	kind, value, found := strings.Cut(trimmed, "=")
	if !found || len(kind) != 1 {
		return malformed("%.60q is not a line of SDP", line)
	}

	current := d.lastSection()
	switch kind {
	case "m": // m=<media> <port>[/<count>] <protocol> ...
		portText, _, _ := strings.Cut(field(value, 1), "/")
		port, err := strconv.ParseUint(portText, 10, 16)
		if err != nil {
			return malformed("%.60q has no port", line)
		}
		d.media = append(d.media, &section{
			protocol:   strings.ToUpper(field(value, 2)),
			to:         netip.AddrPortFrom(d.session.to.Addr(), uint16(port)),
			attributes: map[string][]string{},
		})
	case "c": // c=<network type> <address type> <address>[/<TTL>]
		addrText, _, _ := strings.Cut(field(value, 2), "/")
		addr, valid := parseAddr(addrText)
		if !valid {
			return malformed("%.60q has no IP address", line)
		}
		current.to = netip.AddrPortFrom(addr, current.to.Port())
	case "a": // a=<name>[:<value>]
		name, value, _ := strings.Cut(value, ":")
		name = strings.ToLower(strings.TrimSpace(name))
		current.attributes[name] = append(current.attributes[name], strings.TrimSpace(value))
	}
	return nil
}

// field returns a word of a line's value, counted from 0, or "" if there are too few.
func field(value string, index int) string {
	fields := strings.Fields(value)
	if index >= len(fields) {
		return ""
	}
	return fields[index]
}

func parseAddr(text string) (addr netip.Addr, valid bool) {
	addr, err := netip.ParseAddr(text)
	return addr, err == nil && addr.Zone() == "" && !addr.Is4In6()
}

// parameter finds name=value, or name:value, in a list.
func parameter(list, name string) string {
	isSeparator := func(r rune) bool { return strings.ContainsRune(" \t;,=:", r) }
	words := strings.FieldsFunc(strings.ToLower(list), isSeparator)
	at := slices.Index(words, name)
	if at < 0 || at+1 == len(words) {
		return ""
	}
	return words[at+1]
}

// parseNumber reads a decimal. One that is too great for its type is past a limit, and not malformed.
func parseNumber[T uint8 | uint16 | uint32](what, text string) (T, error) {
	n, err := strconv.ParseUint(text, 10, 64)
	if err != nil {
		return 0, malformed("%s %.20q is not a number", what, text)
	}
	if n > uint64(^T(0)) {
		return 0, fmt.Errorf("%w: %s is %d", processing.ErrLimit, what, n)
	}
	return T(n), nil
}
