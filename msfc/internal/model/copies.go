package model

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/processing"
)

// Copy is one of the copies that a user plane makes of each packet of a bearer.
type Copy struct {
	// Target names the leg that the copy belongs to.
	Target string
	processing.Leg
}

// Copies lists the copies that the user plane must make now. First comes one for each leg that carries media,
// and then those for the further tunnels of such legs. So if a user plane cannot make them all, it still
// serves every leg.
func (b Bearer) Copies() []Copy { return b.AppendCopies(nil) }

// AppendCopies appends [Bearer.Copies] to a list.
func (b Bearer) AppendCopies(copies []Copy) []Copy {
	if b.State != Active {
		return copies
	}
	for _, leg := range b.Legs {
		if leg.CarriesMedia() {
			copies = append(copies, leg.copyTo(leg.Exit.Tunnel))
		}
	}
	for _, leg := range b.Legs {
		if !leg.CarriesMedia() {
			continue
		}
		for _, tunnel := range leg.Exit.tunnelsAfterFirst() {
			copies = append(copies, leg.copyTo(tunnel))
		}
	}
	return copies
}

func (l Leg) copyTo(tunnel netip.AddrPort) Copy {
	return Copy{
		Target: l.Target,
		Leg: processing.Leg{
			Tunnel:    tunnel,
			Source:    l.Exit.Source,
			Interface: l.Exit.Interface,
			Mapped:    l.Exit.Mapped,
			FEC:       l.FEC,
			ROHC:      l.ROHC,
			SYNC:      l.Exit.SYNC,
		},
	}
}
