package dataplane

import (
	"io"

	"github.com/msf-gateway/msf/dataplane/internal/doctor"
)

// Doctor writes, for an operator, what an engine would do on this host and what should be
// changed. It also says which way the tunnels of sample would take. It changes nothing, and
// returns an error if the engine would not start. A floating address need not be on the host.
func Doctor(w io.Writer, o Options, floating bool, sample Bearer) error {
	options := doctor.Options{
		Addr:         o.Addr,
		Addr6:        o.Addr6,
		Floating:     floating,
		Ports:        o.Ports,
		Interfaces:   o.Interfaces,
		Exits:        o.Exits,
		PinDir:       o.PinDir,
		NeedsXDP:     o.Kind == XDP,
		NeedsSockets: o.Kind == Socket,
	}
	for _, leg := range sample.Legs {
		options.Tunnels = append(options.Tunnels, doctor.Tunnel{To: leg.Tunnel, Source: leg.Source, DSCP: sample.DSCP})
	}
	return doctor.Examine(w, options)
}
