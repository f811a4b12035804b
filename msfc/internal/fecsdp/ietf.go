package fecsdp

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

// ietfStream reads a repair flow and its source flows in the vocabulary of RFC 6364.
func (d *description) ietfStream(repair *section) (processing.Stream, error) {
	stream, err := parseIETFScheme(repair.first("fec-repair-flow"))
	if err != nil {
		return stream, err
	}
	window := cmp.Or(repair.first("repair-window"), d.session.first("repair-window"))
	stream.Window, err = parseWindow(strings.ToLower(window))
	if err != nil {
		return stream, err
	}

	for _, media := range d.media {
		source := media.first("fec-source-flow")
		if source == "" || media.isSwitchedOff() || !d.inOneGroup(media, repair) {
			continue
		}
		id, err := parseSourceFlowID(source)
		if err != nil {
			return stream, err
		}
		stream.Flows = append(stream.Flows, processing.Flow{ID: id, To: media.to})
	}
	return stream, nil
}

// parseIETFScheme reads the value of fec-repair-flow.
func parseIETFScheme(scheme string) (stream processing.Stream, err error) {
	if err := checkEncodingID(scheme); err != nil {
		return stream, err
	}
	format := parameter(scheme, "p")
	if format != "" && format != "a" {
		return stream, fmt.Errorf("%w: scheme 1 has only payload ID format A", processing.ErrUnsupported)
	}
	stream.SymbolSize, err = parseNumber[uint16]("T", parameter(scheme, "t"))
	if err != nil {
		return stream, err
	}
	stream.MaxSymbols, err = parseNumber[uint16]("Kmax", parameter(scheme, "kmax"))
	return stream, err
}

// parseSourceFlowID reads the value of fec-source-flow.
func parseSourceFlowID(source string) (uint8, error) {
	tagLength := parameter(source, "tag-len")
	if tagLength != "" && tagLength != "4" {
		return 0, fmt.Errorf("%w: the tag of scheme 1 has 4 octets", processing.ErrUnsupported)
	}
	return parseNumber[uint8]("a flow's id", parameter(source, "id"))
}

// inOneGroup reports whether two flows are in one FEC group. In a description without such groups, all are.
func (d *description) inOneGroup(a, b *section) bool {
	var hasGroups bool
	for _, group := range d.session.all("group") {
		semantics := field(group, 0)
		if !strings.EqualFold(semantics, "FEC-FR") && !strings.EqualFold(semantics, "FEC") {
			continue
		}
		hasGroups = true
		members := strings.Fields(group)[1:]
		if slices.Contains(members, a.first("mid")) && slices.Contains(members, b.first("mid")) {
			return true
		}
	}
	return !hasGroups
}
