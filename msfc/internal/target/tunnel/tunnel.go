// Package tunnel is the type of target that sends each payload to a fixed address, as on Nmb9.
package tunnel

import (
	"fmt"
	"net/netip"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Type returns what msfc registers.
func Type() target.Type {
	return target.Type{
		Names:     []string{"tunnel"},
		NewConfig: func(*config.Section, target.Shared) target.Config { return fileConfig{} },
	}
}

// fileConfig is a [target.Config]. The type has no section of its own, and no driver.
type fileConfig struct{}

func (fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, true)
	t.Exit.Tunnel = config.Value(s.Need("address"), config.AddrPort, netip.AddrPort{})
	t.Exit.Mapped = target.ReadMapped(s)
	t.Address = t.Exit.Tunnel.String()
	// With another source, the same address may be in another VRF.
	t.NetworkID = fmt.Sprint(t.Exit.Tunnel, " from ", t.Exit.Source)
}
