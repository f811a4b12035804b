package apiserver

import (
	"net/netip"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/bearer"
	"github.com/msf-gateway/msf/msfc/internal/health"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/tmgimap"
)

// search is the words that an item must all have, in lower case.
type search []string

func (r *request) search() search {
	text := queryParam(r, "search", config.Text, "")
	return strings.Fields(strings.ToLower(text))
}

// matches reports whether an item's fields hold all the words. It calls fields only if there are words.
func (s search) matches(fields func() []string) bool {
	if len(s) == 0 {
		return true
	}
	text := strings.ToLower(strings.Join(fields(), " "))
	for _, word := range s {
		if !strings.Contains(text, word) {
			return false
		}
	}
	return true
}

// split divides the words into those that can only occur in a name, and those that could also be a part of a
// TMGI or of an address. Many bearers share their names, so only the second kind must be looked for in each.
func (s search) split() (ofNames, ofNumbers search) {
	for _, word := range s {
		if strings.Trim(word, "0123456789abcdef.:-,()[]") == "" {
			ofNumbers = append(ofNumbers, word)
		} else {
			ofNames = append(ofNames, word)
		}
	}
	return ofNames, ofNumbers
}

// exactID returns the TMGI that a whole search names, in any of the ways in which MSF shows one: by itself, with
// a flow as in "0007A3-001-01 / 1", or as its multicast channel, such as "(10.0.241.16, 232.0.7.163)". Such a
// search needs no scan, and does not find 232.0.1.10 for 232.0.1.1.
func (s search) exactID(mapping tmgimap.Mapping) (id model.ID, found bool) {
	isSeparator := func(r rune) bool { return strings.ContainsRune(" ()[],/", r) }
	parts := strings.FieldsFunc(strings.Join(s, " "), isSeparator)
	if len(parts) == 0 || len(parts) > 2 {
		return model.ID{}, false
	}

	tmgi, err := tmgimap.Parse(parts[0])
	if err == nil && len(parts) == 1 {
		return model.ID{TMGI: tmgi}, true
	}
	if len(parts) == 1 {
		return model.ID{}, false
	}
	if err == nil {
		flow, err := parseFlow(parts[1])
		return model.ID{TMGI: tmgi, Flow: flow}, err == nil
	}

	source, sourceErr := netip.ParseAddr(parts[0])
	group, groupErr := netip.ParseAddr(parts[1])
	if sourceErr != nil || groupErr != nil {
		return model.ID{}, false
	}
	tmgi, err = mapping.TMGI(tmgimap.Channel{Source: source, Group: group})
	return model.ID{TMGI: tmgi}, err == nil
}

// tmgiSearchFields returns the texts in which a search for a TMGI looks.
func (t *Term) tmgiSearchFields(snapshot bearer.TMGISnapshot) []string {
	return []string{
		snapshot.TMGI.String(),
		snapshot.TMGI.Hex(),
		string(snapshot.Owner),
		t.Mapping.IPv4(snapshot.TMGI).String(),
		t.Mapping.IPv6(snapshot.TMGI).String(),
	}
}

// nameSearchFields returns those texts of a search for a bearer that many bearers share.
func nameSearchFields(v *health.View, owner model.Owner, node string, targets []string) []string {
	fields := []string{string(owner), node}
	for _, name := range targets {
		fields = append(fields, name, v.Address(name))
	}
	return fields
}

// bearerSearchFields returns all the texts in which a search for a bearer looks.
func (t *Term) bearerSearchFields(v *health.View, b bearerEntry) []string {
	fields := append(t.tmgiSearchFields(b.snapshot), b.Ingress.String())
	if b.Ingress6.IsValid() {
		fields = append(fields, address6Of(b.Bearer).String())
	}
	var targets []string
	for _, leg := range b.Legs {
		targets = append(targets, leg.Target)
		for _, tunnel := range leg.Exit.Tunnels() {
			fields = append(fields, tunnel.String())
		}
	}
	return append(fields, nameSearchFields(v, b.Owner, v.Node(b.Bearer).Name, targets)...)
}
