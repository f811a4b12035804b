package fecsdp

import (
	"encoding/base64"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

// declared returns what an attribute says of one FEC declaration. It may stand in the
// repair flow's section, in the session's, or in a source flow's.
func (d *description) declared(repair *section, name, reference string) string {
	for _, s := range slices.Concat([]*section{repair, &d.session}, d.media) {
		for _, value := range s.all(name) {
			words := strings.Fields(value)
			if len(words) > 1 && (words[0] == reference || reference == "") {
				return strings.Join(words[1:], " ")
			}
		}
	}
	return ""
}

func (d *description) mbms(repair *section, o Options) (s processing.Stream, err error) {
	reference := repair.one("fec")
	declaration := d.declared(repair, "fec-declaration", reference)
	if declaration == "" {
		return s, malformed("repair flow %s has no FEC-declaration", repair.to)
	}
	if err := checkScheme(declaration); err != nil {
		return s, err
	}
	oti, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(d.declared(repair, "fec-oti-extension", reference), "="))
	// A fifth octet may name the format of the payload IDs, of which scheme 1 has only the first.
	if err != nil || len(oti) < 4 || len(oti) > 5 || len(oti) == 5 && oti[4]&0x80 != 0 {
		return s, malformed("FEC-OTI-extension is not four octets in base64")
	}
	s.SymbolSize, s.MaxSymbols = binary.BigEndian.Uint16(oti), binary.BigEndian.Uint16(oti[2:])
	if o.BlockFirst {
		s.SymbolSize, s.MaxSymbols = s.MaxSymbols, s.SymbolSize
	}
	if s.Window, err = window(parameter(d.declared(repair, "mbms-repair", reference), "min-buffer-time")); err != nil {
		return s, err
	}
	for _, list := range repair.all("mbms-flowid") {
		for entry := range strings.SplitSeq(list, ",") {
			flow, err := parseFlow(entry)
			if err != nil {
				return s, err
			}
			s.Flows = append(s.Flows, flow)
		}
	}
	return s, nil
}

// parseFlow reads id=address/port.
func parseFlow(entry string) (f processing.Flow, err error) {
	id, to, _ := strings.Cut(strings.Join(strings.Fields(entry), ""), "=")
	address, port, _ := strings.Cut(to, "/")
	addr, err := netip.ParseAddr(strings.Trim(address, "[]"))
	if err != nil || addr.Zone() != "" || addr.Is4In6() {
		return f, malformed("mbms-flowid %.60q is not like 1=239.1.1.1/5000", entry)
	}
	n, err := number[uint16]("a port", port)
	if err == nil {
		f.To = netip.AddrPortFrom(addr, n)
		f.ID, err = number[uint8]("a flow's id", id)
	}
	return f, err
}
