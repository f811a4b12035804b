package msfc

import (
	"fmt"
	"slices"

	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/sbi"
)

// findTracedPeer returns the name by which the taps know what an operator has named. It reads only the
// configuration, which a standby has too.
func (g *gateway) findTracedPeer(name string) (string, error) {
	c := g.config.Load()
	host := diameter.Fold(name)
	isPeer := slices.ContainsFunc(c.mb2.Peers, func(p mb2server.Peer) bool { return p.Host == host })
	if isPeer {
		return host, nil
	}

	for _, t := range c.rules.Targets {
		switch {
		case t.Name == name && !t.Signalled:
			return "", fmt.Errorf("target %s is a %s, which has no signalling; msfctl capture shows its packets",
				name, t.Type)
		case t.Name == name:
			return name, nil
		}
	}
	for _, t := range c.rules.Targets {
		// The NetworkID of a target that speaks Diameter is its host.
		if t.Signalled && t.NetworkID == host {
			return t.Name, nil
		}
	}
	if name == sbi.NRFName {
		return name, nil
	}
	return c.findUserPlane(name)
}

// findUserPlane takes a user plane's name, or its address alone.
func (c *Config) findUserPlane(name string) (string, error) {
	var found []string
	for _, node := range c.userPlane.Nodes {
		if node.Addr.String() == name || node.Addr.Addr().String() == name {
			found = append(found, node.Addr.String())
		}
	}
	switch len(found) {
	case 0:
		return "", fmt.Errorf("there is no peer, target or user plane %q; see msfctl peers, targets and user-planes",
			name)
	case 1:
		return found[0], nil
	}
	return "", fmt.Errorf("several user planes have the address %s; add the port, as in %s", name, found[0])
}
