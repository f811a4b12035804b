package subchannel

import (
	"cmp"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"strconv"
	"strings"
	"time"
)

const repairProtocol = "UDP/MBMS-REPAIR"

// section is the lines from one m= line to the next, or those before the first. SDP
// libraries are of no use here: they refuse the protocols of MCPTT and MBMS.
type section struct {
	media      []string
	address    netip.Addr
	attributes [][2]string
}

func (s *section) repairs() bool { return strings.EqualFold(s.media[2], repairProtocol) }

// all returns the values of an attribute, whose name is in lower case.
func (s *section) all(names ...string) (values []string) {
	for _, a := range s.attributes {
		for _, name := range names {
			if a[0] == name {
				values = append(values, a[1])
			}
		}
	}
	return values
}

// of returns the rest of the attribute whose value starts with a word.
func (s *section) of(word string, names ...string) string {
	for _, value := range s.all(names...) {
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
	sections, err := d.split(data)
	for i := 1; i < len(sections) && err == nil; i++ {
		err = d.readMedia(sections[0], sections[i])
	}
	// No line's number depends on a last repair line, and Marshal would write it twice.
	if err == nil && d.FEC != nil && sections[len(d.Lines)].repairs() {
		d.Lines = d.Lines[:len(d.Lines)-1]
	}
	if err != nil {
		return nil, fmt.Errorf("sdp: %w", err)
	}
	return d, nil
}

func (d *Description) split(data []byte) ([]*section, error) {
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
			s.attributes = append(s.attributes, [2]string{strings.ToLower(name), strings.TrimSpace(value)})
		}
	}
	return sections, nil
}

func (d *Description) readMedia(session, s *section) (err error) {
	number, _, _ := strings.Cut(s.media[1], "/")
	port, err := strconv.ParseUint(number, 10, 16)
	if err != nil {
		return fmt.Errorf("%.32q is no port", number)
	}
	var l Line
	at := netip.AddrPortFrom(s.address, uint16(port))
	if usable(at) {
		l.Address = at
	}
	kind := strings.ToLower(s.media[0])
	switch {
	case s.repairs():
		if d.FEC == nil {
			d.FEC, err = readFEC(session, s, l.Address)
		}
		l = Line{}
	case kind == "application":
		l.Kind = Application
	case kind == "audio" && len(s.media) > 3:
		format, _ := strconv.ParseUint(s.media[3], 10, 7) // The voice is passed on, whatever it is.
		l.Kind, l.PayloadType, l.Codec, l.Parameters = Audio, uint8(format), s.of(s.media[3], "rtpmap"), s.of(s.media[3], "fmtp")
		l.Multiplexed = s.all("rtcp-mux", "rtp-mux") != nil
	}
	// Early texts of TS 24.379 misspell this attribute and the one above.
	key := cmp.Or(s.of("mikey", "key-mgmt", "keymgmt"), session.of("mikey", "key-mgmt", "keymgmt"))
	if key != "" && err == nil {
		if l.MIKEY, err = base64.RawStdEncoding.DecodeString(strings.TrimRight(key, "=")); err != nil {
			err = fmt.Errorf("key-mgmt: %w", err)
		}
	}
	d.Lines = append(d.Lines, l)
	return err
}

func readFEC(session, s *section, repair netip.AddrPort) (*FEC, error) {
	reference := cmp.Or(cmp.Or(s.all("fec")...), "0")
	declared := func(name string) string { return cmp.Or(s.of(reference, name), session.of(reference, name)) }
	scheme, _, _ := strings.Cut(declared("fec-declaration"), ";")
	if strings.TrimSpace(scheme) != "encoding-id=1" {
		return nil, fmt.Errorf("FEC is declared as %.32q; only encoding-id=1 is supported", scheme)
	}
	oti, err := base64.StdEncoding.DecodeString(declared("fec-oti-extension"))
	if err != nil || len(oti) < 4 {
		return nil, errors.New("FEC-OTI-extension is not 4 octets in base64")
	}
	window, _ := strconv.ParseUint(strings.TrimPrefix(declared("mbms-repair"), "min-buffer-time="), 10, 31) // A receiver can do without.
	f := &FEC{SymbolSize: binary.BigEndian.Uint16(oti), MaxSymbols: binary.BigEndian.Uint16(oti[2:]), Window: time.Duration(window) * time.Millisecond, Repair: repair}
	for item := range strings.SplitSeq(strings.Join(s.all("mbms-flowid"), ","), ",") {
		number, place, _ := strings.Cut(strings.TrimSpace(item), "=")
		host, service, _ := strings.Cut(place, "/")
		id, badID := strconv.ParseUint(number, 10, 8)
		addr, badAddr := netip.ParseAddr(host)
		port, badPort := strconv.ParseUint(service, 10, 16)
		if cmp.Or(badID, badAddr, badPort) != nil {
			return nil, fmt.Errorf("mbms-flowid has %.64q; want ID=ADDRESS/PORT", item)
		}
		f.Flows = append(f.Flows, Flow{uint8(id), netip.AddrPortFrom(addr, uint16(port))})
	}
	return f, f.check()
}
