package subchannel

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

const repairProtocol = "UDP/MBMS-REPAIR"

// section is the lines from one m= line to the next, or those before the first. SDP
// libraries are of no use here: they refuse the protocols of MCPTT and MBMS.
type section struct {
	// media is the words of the m= line: the kind, the port, the protocol and the formats.
	media      []string
	address    netip.Addr
	attributes []attribute
}

// attribute is an a= line. Its name is in lower case.
type attribute struct{ name, value string }

func (s *section) isRepair() bool { return strings.EqualFold(s.media[2], repairProtocol) }

// values returns the values of the attributes that have one of the names.
func (s *section) values(names ...string) []string {
	var values []string
	for _, a := range s.attributes {
		if slices.Contains(names, a.name) {
			values = append(values, a.value)
		}
	}
	return values
}

// valueAfter finds the attribute whose value starts with a word, and returns the rest of the value.
func (s *section) valueAfter(word string, names ...string) string {
	for _, value := range s.values(names...) {
		first, rest, _ := strings.Cut(value, " ")
		if strings.EqualFold(first, word) {
			return strings.TrimSpace(rest)
		}
	}
	return ""
}

// ParseDescription reads an SDP of up to 16 KiB and 64 media lines.
func ParseDescription(data []byte) (*Description, error) {
	d := &Description{}
	sections, err := d.splitSections(data)
	if err != nil {
		return nil, fmt.Errorf("sdp: %w", err)
	}

	session := sections[0]
	for _, media := range sections[1:] {
		if err := d.readMedia(session, media); err != nil {
			return nil, fmt.Errorf("sdp: %w", err)
		}
	}

	// No line's number depends on a last repair line, and Marshal would write it twice.
	if d.FEC != nil && sections[len(sections)-1].isRepair() {
		d.Lines = d.Lines[:len(d.Lines)-1]
	}
	return d, nil
}

func (d *Description) splitSections(data []byte) ([]*section, error) {
	text := strings.TrimLeft(string(data), "\uFEFF \t\r\n")
	if len(data) > maxSize || !strings.HasPrefix(text, "v=0") {
		return nil, fmt.Errorf("want v=0 first, and at most %d octets", maxSize)
	}
	sections := []*section{{}}
	for line := range strings.FieldsFuncSeq(text, func(r rune) bool { return r == '\r' || r == '\n' }) {
		kind, value, _ := strings.Cut(strings.TrimSpace(line), "=")
		s := sections[len(sections)-1]
		words := strings.Fields(value)
		switch {
		case kind == "m" && (len(words) < 3 || len(sections) > maxLines):
			return nil, fmt.Errorf("media line %d is incomplete, or past the limit of %d", len(sections), maxLines)
		case kind == "m":
			sections = append(sections, &section{media: words, address: sections[0].address})
		case kind == "o" && len(words) == 6:
			d.ID, _ = strconv.ParseUint(words[1], 10, 64) // It only tells one SDP from another.
			d.Origin, _ = netip.ParseAddr(words[5])       // It may be a name.
		case kind == "c" && len(words) == 3:
			host, _, _ := strings.Cut(words[2], "/")
			s.address, _ = netip.ParseAddr(host) // A placeholder may be a name.
		case kind == "a":
			name, value, _ := strings.Cut(value, ":")
			s.attributes = append(s.attributes, attribute{name: strings.ToLower(name), value: strings.TrimSpace(value)})
		}
	}
	return sections, nil
}

func (d *Description) readMedia(session, s *section) error {
	number, _, _ := strings.Cut(s.media[1], "/")
	port, err := strconv.ParseUint(number, 10, 16)
	if err != nil {
		return fmt.Errorf("%.32q is no port", number)
	}
	address := netip.AddrPortFrom(s.address, uint16(port))
	if !isSubchannelAddress(address) {
		address = netip.AddrPort{}
	}

	if s.isRepair() && d.FEC == nil {
		d.FEC, err = readFEC(session, s, address)
		if err != nil {
			return err
		}
	}

	line := s.line(address)
	line.MIKEY, err = readMIKEY(session, s)
	if err != nil {
		return err
	}
	d.Lines = append(d.Lines, line)
	return nil
}

// line returns a media section as a [Line], without its key.
func (s *section) line(address netip.AddrPort) Line {
	kind := strings.ToLower(s.media[0])
	switch {
	case s.isRepair():
		return Line{Kind: Other}
	case kind == "application":
		return Line{Kind: Application, Address: address}
	case kind == "audio" && len(s.media) > 3:
		format := s.media[3]
		payloadType, _ := strconv.ParseUint(format, 10, 7) // The voice is passed on, whatever it is.
		return Line{
			Kind:        Audio,
			Address:     address,
			PayloadType: uint8(payloadType),
			Codec:       s.valueAfter(format, "rtpmap"),
			Parameters:  s.valueAfter(format, "fmtp"),
			// Early texts of TS 24.379 misspell the attribute.
			Multiplexed: s.values("rtcp-mux", "rtp-mux") != nil,
		}
	}
	return Line{Kind: Other, Address: address}
}

// readMIKEY returns the I_MESSAGE of a media section, or else that of the session, or nil.
func readMIKEY(session, s *section) ([]byte, error) {
	// Early texts of TS 24.379 misspell the attribute.
	names := []string{"key-mgmt", "keymgmt"}
	encoded := cmp.Or(s.valueAfter("mikey", names...), session.valueAfter("mikey", names...))
	if encoded == "" {
		return nil, nil
	}
	message, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(encoded, "="))
	if err != nil {
		return nil, fmt.Errorf("key-mgmt: %w", err)
	}
	return message, nil
}

func readFEC(session, s *section, repair netip.AddrPort) (*FEC, error) {
	// The repair section refers to a declaration by its number.
	reference := cmp.Or(s.values("fec")...)
	if reference == "" {
		reference = "0"
	}
	declared := func(name string) string {
		return cmp.Or(s.valueAfter(reference, name), session.valueAfter(reference, name))
	}

	scheme, _, _ := strings.Cut(declared("fec-declaration"), ";")
	if strings.TrimSpace(scheme) != "encoding-id=1" {
		return nil, fmt.Errorf("FEC is declared as %.32q; only encoding-id=1 is supported", scheme)
	}
	oti, err := base64.StdEncoding.DecodeString(declared("fec-oti-extension"))
	if err != nil || len(oti) < 4 {
		return nil, errors.New("FEC-OTI-extension is not 4 octets in base64")
	}
	bufferTime := strings.TrimPrefix(declared("mbms-repair"), "min-buffer-time=")
	milliseconds, _ := strconv.ParseUint(bufferTime, 10, 31) // A receiver can do without.

	f := &FEC{
		SymbolSize: binary.BigEndian.Uint16(oti),
		MaxSymbols: binary.BigEndian.Uint16(oti[2:]),
		Window:     time.Duration(milliseconds) * time.Millisecond,
		Repair:     repair,
	}
	flows := strings.Join(s.values("mbms-flowid"), ",")
	for item := range strings.SplitSeq(flows, ",") {
		flow, ok := parseFlow(item)
		if !ok {
			return nil, fmt.Errorf("mbms-flowid has %.64q; want ID=ADDRESS/PORT", item)
		}
		f.Flows = append(f.Flows, flow)
	}
	return f, f.check()
}

// parseFlow reads ID=ADDRESS/PORT.
func parseFlow(text string) (Flow, bool) {
	idText, destination, _ := strings.Cut(strings.TrimSpace(text), "=")
	addressText, portText, _ := strings.Cut(destination, "/")

	id, idErr := strconv.ParseUint(idText, 10, 8)
	address, addressErr := netip.ParseAddr(addressText)
	port, portErr := strconv.ParseUint(portText, 10, 16)
	if idErr != nil || addressErr != nil || portErr != nil {
		return Flow{}, false
	}
	return Flow{ID: uint8(id), Address: netip.AddrPortFrom(address, uint16(port))}, true
}
