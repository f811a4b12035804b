package fecsdp

import (
	"encoding/base64"
	"encoding/binary"
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

// mbmsStream reads a repair flow and its source flows in the vocabulary of TS 26.346.
func (d *description) mbmsStream(repair *section, options Options) (stream processing.Stream, err error) {
	reference := repair.first("fec")
	declaration := d.declared(repair, "fec-declaration", reference)
	if declaration == "" {
		return stream, malformed("repair flow %s has no FEC-declaration", repair.to)
	}
	if err := checkEncodingID(declaration); err != nil {
		return stream, err
	}

	oti := d.declared(repair, "fec-oti-extension", reference)
	stream.SymbolSize, stream.MaxSymbols, err = parseOTI(oti, options)
	if err != nil {
		return stream, err
	}
	repairParameters := d.declared(repair, "mbms-repair", reference)
	stream.Window, err = parseWindow(parameter(repairParameters, "min-buffer-time"))
	if err != nil {
		return stream, err
	}

	for _, list := range repair.all("mbms-flowid") {
		for entry := range strings.SplitSeq(list, ",") {
			flow, err := parseFlow(entry)
			if err != nil {
				return stream, err
			}
			stream.Flows = append(stream.Flows, flow)
		}
	}
	return stream, nil
}

// declared returns what an attribute says of the FEC declaration with a reference number. The
// attribute may stand in the repair flow's section, in the session's, or in a source flow's.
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

// parseOTI reads the value of FEC-OTI-extension.
func parseOTI(text string, options Options) (symbolSize, maxSymbols uint16, err error) {
	oti, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(text, "="))
	// A fifth octet may name the format of the payload IDs, of which scheme 1 has only the first.
	namesFirstFormat := len(oti) == 5 && oti[4]&0x80 == 0
	if err != nil || (len(oti) != 4 && !namesFirstFormat) {
		return 0, 0, malformed("FEC-OTI-extension is not four octets in base64")
	}
	first := binary.BigEndian.Uint16(oti)
	second := binary.BigEndian.Uint16(oti[2:])
	if options.BlockFirst {
		return second, first, nil
	}
	return first, second, nil
}

// parseFlow reads id=address/port.
func parseFlow(entry string) (processing.Flow, error) {
	withoutSpaces := strings.Join(strings.Fields(entry), "")
	idText, to, _ := strings.Cut(withoutSpaces, "=")
	addrText, portText, _ := strings.Cut(to, "/")

	addr, valid := parseAddr(strings.Trim(addrText, "[]"))
	if !valid {
		return processing.Flow{}, malformed("mbms-flowid %.60q is not like 1=239.1.1.1/5000", entry)
	}
	port, err := parseNumber[uint16]("a port", portText)
	if err != nil {
		return processing.Flow{}, err
	}
	id, err := parseNumber[uint8]("a flow's id", idText)
	if err != nil {
		return processing.Flow{}, err
	}
	return processing.Flow{ID: id, To: netip.AddrPortFrom(addr, port)}, nil
}
