package msfc

import (
	"fmt"
	"net/netip"
	"slices"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

func (c *Config) doubtDiameter(section config.Node) {
	secure := slices.ContainsFunc(c.listen, func(e diameter.Endpoint) bool { return e.Transport == diameter.TLS })
	secure = secure || slices.ContainsFunc(c.rules.Targets, func(t target.Target) bool { return t.UsesDiameterTLS })
	servers := 0
	for i, n := range section.Key("peers").List(maxPeers) {
		p := c.mb2.Peers[i]
		secure = secure || p.Connect.Transport == diameter.TLS
		if !p.TLS && slices.ContainsFunc(p.From, everyone) {
			n.Key("from").Warn("lets any host speak as this peer; narrow it, or set tls: true")
		}
		if p.Connect.Host == "" && len(p.From) > 0 && !slices.ContainsFunc(c.listen, func(e diameter.Endpoint) bool { return reaches(p, e) }) {
			n.Warn("no address in diameter.listen suits its from and tls, so it cannot connect")
		}
		if !p.Agent {
			servers++
			c.doubtPolicy(n, c.rules.Policies[model.Owner(p.Host)])
		} else if !slices.ContainsFunc(c.mb2.Peers, func(as mb2server.Peer) bool { return slices.Contains(as.Via, p.Host) }) {
			n.Warn("no peer has this agent in its via, so all that it brings is refused")
		}
	}
	if servers == 0 {
		section.Key("peers").Warn("names no AS, so every request is refused")
	}
	tls := section.Key("tls")
	if c.mb2.TLS != nil && !secure {
		tls.Warn("is not used; put tls:// in diameter.listen, or in a peer's connect")
	} else if c.mb2.TLS != nil && !diameter.Certifies(c.mb2.TLS.Certificates[0].Leaf, c.mb2.Host) {
		tls.Key("cert").Warn(fmt.Sprintf("does not name %s, our origin_host, so peers that check will refuse it", c.mb2.Host))
	}
}

func everyone(p netip.Prefix) bool { return p.Bits() == 0 }

// reaches reports whether a peer could be admitted at a listener.
func reaches(p mb2server.Peer, e diameter.Endpoint) bool {
	at, _ := netip.ParseAddr(e.Host) // It has been checked.
	return (!p.TLS || e.Transport == diameter.TLS) && slices.ContainsFunc(p.From, func(from netip.Prefix) bool {
		return at == netip.IPv6Unspecified() || from.Addr().Is4() == at.Is4() && (!at.IsLoopback() || from.Addr().IsLoopback() || from.Contains(at))
	})
}

func (c *Config) doubtPolicy(n config.Node, p admission.Policy) {
	if slices.ContainsFunc(p.Senders, everyone) {
		n.Warn("any host may send media to its groups; narrow media_from")
	}
	warnOfTinyRate(n.Key("max_bitrate"), p.MaxBitrate)
	warnOfTinyRate(n.Key("max_peak_rate"), p.MaxPeakRate)
	if p.MaxPeakRate > 0 && !c.userPlane.Police {
		n.Key("max_peak_rate").Warn("limits only what the AS asks for, and not what it sends, since pfcp.policing is off")
	}
	ids := int(c.rules.Local.ServiceIDs[1]-c.rules.Local.ServiceIDs[0]) + 1
	if n.Key("max_tmgis").IsSet() && c.rules.Source == "" && p.MaxTMGIs > ids {
		n.Key("max_tmgis").Warn(fmt.Sprintf("is more than the %d of tmgi.service_ids, so it keeps none free for others", ids))
	}
}

func warnOfTinyRate(n config.Node, rate uint64) {
	const leastVoice = 4750 // The lowest rate of AMR, in bit/s.
	if rate > 0 && rate < leastVoice {
		n.Warn(fmt.Sprintf("%d bit/s is too little for any call; give a unit, as in %[1]d Mbit/s", rate))
	}
}
