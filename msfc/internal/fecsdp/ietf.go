package fecsdp

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

func (d *description) ietf(repair *section) (s processing.Stream, err error) {
	scheme := repair.one("fec-repair-flow")
	if err := checkScheme(scheme); err != nil {
		return s, err
	}
	format := parameter(scheme, "p")
	if format != "" && format != "a" {
		return s, fmt.Errorf("%w: scheme 1 has only payload ID format A", processing.ErrUnsupported)
	}
	var faults [3]error
	s.SymbolSize, faults[0] = number[uint16]("T", parameter(scheme, "t"))
	s.MaxSymbols, faults[1] = number[uint16]("Kmax", parameter(scheme, "kmax"))
	s.Window, faults[2] = window(strings.ToLower(cmp.Or(repair.one("repair-window"), d.session.one("repair-window"))))
	if err := cmp.Or(faults[:]...); err != nil {
		return s, err
	}
	for _, m := range d.media {
		source := m.one("fec-source-flow")
		if source == "" || m.to.Port() == 0 || !d.grouped(m, repair) {
			continue
		}
		length := parameter(source, "tag-len")
		if length != "" && length != "4" {
			return s, fmt.Errorf("%w: the tag of scheme 1 has 4 octets", processing.ErrUnsupported)
		}
		id, err := number[uint8]("a flow's id", parameter(source, "id"))
		if err != nil {
			return s, err
		}
		s.Flows = append(s.Flows, processing.Flow{ID: id, To: m.to})
	}
	return s, nil
}

// grouped reports whether two flows are in one FEC group. Without groups all are.
func (d *description) grouped(a, b *section) bool {
	groups := 0
	for _, group := range d.session.all("group") {
		words := strings.Fields(group)
		if len(words) > 0 && (strings.EqualFold(words[0], "FEC-FR") || strings.EqualFold(words[0], "FEC")) {
			groups++
			if slices.Contains(words[1:], a.one("mid")) && slices.Contains(words[1:], b.one("mid")) {
				return true
			}
		}
	}
	return groups == 0
}
