// Package multicast is the type of target that sends plain IP multicast on an interface, as on N6mb.
package multicast

import (
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// Type returns what msfc registers.
func Type() target.Type {
	return target.Type{
		Names:     []string{"multicast"},
		NewConfig: func(*config.Section, target.Shared) target.Config { return fileConfig{} },
	}
}

// fileConfig is a [target.Config]. The type has no section of its own, and no driver.
type fileConfig struct{}

func (fileConfig) ReadTarget(s *config.Section, t *target.Target) {
	t.ROHC = config.Value(s.Get("rohc"), config.Bool, false)
	target.ReadMulticastExit(s, t)
	t.Address = t.Exit.Interface
}
