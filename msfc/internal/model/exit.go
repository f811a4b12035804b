package model

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/msf-gateway/msf/internal/processing"
)

// MaxTunnels is the most tunnels that one leg can have, and also the most copies that a user plane makes
// of a bearer's packet.
const MaxTunnels = 16

// Exit says how a leg's packets leave: by one or more tunnels, or as multicast on an Interface.
type Exit struct {
	Tunnel netip.AddrPort `json:"tunnel,omitzero"`
	// MoreTunnels has the tunnels after the first, with spaces between them. It is text so that exits can
	// be compared with ==. Use [Exit.Tunnels] and [Exit.WithTunnels].
	MoreTunnels string `json:"more_tunnels,omitempty"`
	// Source, if it is set, is the address that the tunnels leave from.
	Source    netip.Addr `json:"source,omitzero"`
	Interface string     `json:"interface,omitempty"`
	Mapped    bool       `json:"mapped,omitempty"`
	// SYNC is the framing in the tunnels, if any.
	SYNC processing.SYNC `json:"sync,omitzero"`
}

// WithTunnels returns the exit with other tunnels. Each gets its own copy of the media, as a core with several
// MB-UPFs needs (TS 29.571 5.9.4.6). A tunnel that is listed twice counts once.
func (e Exit) WithTunnels(tunnels []netip.AddrPort) Exit {
	e.Tunnel = netip.AddrPort{}
	var more []string
	for i, tunnel := range tunnels {
		switch {
		case i == 0:
			e.Tunnel = tunnel
		case !slices.Contains(tunnels[:i], tunnel):
			more = append(more, tunnel.String())
		}
	}
	e.MoreTunnels = strings.Join(more, " ")
	return e
}

// Tunnels returns all the tunnels, in their order. A multicast exit has none.
func (e Exit) Tunnels() []netip.AddrPort {
	if !e.Tunnel.IsValid() {
		return nil
	}
	return append([]netip.AddrPort{e.Tunnel}, e.tunnelsAfterFirst()...)
}

func (e Exit) tunnelsAfterFirst() []netip.AddrPort {
	var tunnels []netip.AddrPort
	for _, text := range strings.Fields(e.MoreTunnels) {
		// Only WithTunnels writes the text, and the store's checksums protect it.
		tunnel, err := netip.ParseAddrPort(text)
		if err == nil {
			tunnels = append(tunnels, tunnel)
		}
	}
	return tunnels
}
