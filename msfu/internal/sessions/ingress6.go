package sessions

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/pfcp"
)

// ingress6 returns the IPv6 address at which a session takes media too, or zero. It notes if that is
// not the one that the session's server has been given.
func (t *Table) ingress6(s *session, want pfcp.Session) netip.Addr {
	var served netip.Addr
	if t.engine.ListensAtAddr6(s.Port) {
		served = t.plane.Addr6()
	}
	s.hasLostIngress6 = want.Ingress6.IsValid() && want.Ingress6 != served
	return served
}

// warnOfLostIngress6 is for when a cluster's sessions have all been restored.
func (t *Table) warnOfLostIngress6(c *cluster) {
	var lost int
	for _, s := range c.byLocalSEID {
		if s.hasLostIngress6 {
			lost++
		}
	}
	if lost > 0 {
		t.log.Warn("bearers go on over IPv4 alone, since the IPv6 address that their servers were given is not served",
			"bearers", lost, "cluster", c.Name)
	}
}
