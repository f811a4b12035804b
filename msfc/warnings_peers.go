package msfc

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/certs"
	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

func (c *Config) warnOfDiameter(section config.Node) {
	var hasServer bool
	for i, n := range section.Key("peers").List(maxPeers) {
		peer := c.mb2.Peers[i]
		c.warnOfPeerAddresses(n, peer)
		if peer.Agent {
			c.warnOfUnusedAgent(n, peer)
			continue
		}
		hasServer = true
		c.warnOfPolicy(n, c.rules.Policies[model.Owner(peer.Host)])
	}
	if !hasServer {
		section.Key("peers").Warn("names no AS, so every request is refused")
	}
	c.warnOfPathFailure(section)
	c.warnOfDiameterTLS(section.Key("tls"))
}

// warnOfPathFailure leaves alone an operator who has written "off".
func (c *Config) warnOfPathFailure(section config.Node) {
	const advisedPathFailure = 5 * time.Minute
	pathFailure := section.Key("path_failure")
	if !pathFailure.IsSet() {
		minutes := math.Ceil(max(advisedPathFailure, 2*c.mb2.Heartbeat).Minutes())
		pathFailure.Warn(fmt.Sprintf("is not set, so an AS that has gone keeps its bearers until its TMGIs expire; "+
			"set it to %.0fm to conform to TS 29.468 clause 5.6.8, or to off", minutes))
	}

	isBehindAgent := func(peer mb2server.Peer) bool { return len(peer.Via) > 0 }
	if c.mb2.Heartbeat == 0 && c.mb2.PathFailure > 0 && slices.ContainsFunc(c.mb2.Peers, isBehindAgent) {
		section.Key("heartbeat").Warn("is off, so path_failure cannot notice the loss of an AS behind an agent")
	}
}

func (c *Config) warnOfPeerAddresses(n config.Node, peer mb2server.Peer) {
	if !peer.TLS && slices.ContainsFunc(peer.From, matchesAnyHost) {
		n.Key("from").Warn("lets any host speak as this peer; narrow it, or set tls: true")
	}

	mustConnectToUs := peer.Connect.Host == "" && len(peer.From) > 0
	hasListener := slices.ContainsFunc(c.listen, func(e diameter.Endpoint) bool { return canConnect(peer, e) })
	if mustConnectToUs && !hasListener {
		n.Warn("no address in diameter.listen suits its from and tls, so it cannot connect")
	}
}

func (c *Config) warnOfUnusedAgent(n config.Node, agent mb2server.Peer) {
	isBehindIt := func(peer mb2server.Peer) bool { return slices.Contains(peer.Via, agent.Host) }
	if !slices.ContainsFunc(c.mb2.Peers, isBehindIt) {
		n.Warn("no peer has this agent in its via, so every request that it relays is refused")
	}
}

func (c *Config) warnOfDiameterTLS(tlsKey config.Node) {
	if c.mb2.TLS == nil {
		return
	}
	if !c.listensWithTLS() && !c.dialsWithTLS() {
		tlsKey.Warn("is not used; put tls:// in diameter.listen, or in a peer's connect")
		return
	}
	if c.listensWithTLS() {
		config.CheckTLSUse(tlsKey, config.TLSServer)
	}
	if c.dialsWithTLS() {
		config.CheckTLSUse(tlsKey, config.TLSClient)
	}
	certificate := c.mb2.TLS.Certificates[0].Leaf
	if !certs.Certifies(certificate, c.mb2.Host) {
		text := fmt.Sprintf("does not name %s, our origin_host, so peers that check will refuse it", c.mb2.Host)
		tlsKey.Key("cert").Warn(text)
	}
}

func (c *Config) listensWithTLS() bool {
	return slices.ContainsFunc(c.listen, func(e diameter.Endpoint) bool { return e.Transport == diameter.TLS })
}

func (c *Config) dialsWithTLS() bool {
	dialsTarget := slices.ContainsFunc(c.rules.Targets, func(t target.Target) bool { return t.UsesDiameterTLS })
	dialsPeer := slices.ContainsFunc(c.mb2.Peers, func(peer mb2server.Peer) bool {
		return peer.Connect.Transport == diameter.TLS
	})
	return dialsTarget || dialsPeer
}

func matchesAnyHost(network netip.Prefix) bool { return network.Bits() == 0 }

// canConnect reports whether a peer could be admitted at a listener.
func canConnect(peer mb2server.Peer, listener diameter.Endpoint) bool {
	if peer.TLS && listener.Transport != diameter.TLS {
		return false
	}
	addr, _ := netip.ParseAddr(listener.Host) // It has been checked.
	return slices.ContainsFunc(peer.From, func(from netip.Prefix) bool { return canReach(from, addr) })
}

// canReach reports whether a host in a network could reach a listening address.
func canReach(from netip.Prefix, listener netip.Addr) bool {
	switch {
	case listener == netip.IPv6Unspecified(): // It takes both IP versions.
		return true
	case from.Addr().Is4() != listener.Is4():
		return false
	case listener.IsLoopback():
		return from.Addr().IsLoopback() || from.Contains(listener)
	}
	return true
}

func (c *Config) warnOfPolicy(n config.Node, policy admission.Policy) {
	if slices.ContainsFunc(policy.Senders, matchesAnyHost) {
		n.Warn("any host may send media to its groups; narrow media_from")
	}

	peakRate := n.Key("max_peak_rate")
	warnOfTinyRate(n.Key("max_bitrate"), policy.MaxBitrate)
	warnOfTinyRate(peakRate, policy.MaxPeakRate)
	if policy.MaxPeakRate > 0 && !c.userPlane.Police {
		peakRate.Warn("limits only what the AS asks for, and not what it sends, since pfcp.policing is off")
	}

	quota := n.Key("max_tmgis")
	localTMGIs := int(c.rules.Local.ServiceIDs[1]-c.rules.Local.ServiceIDs[0]) + 1
	if quota.IsSet() && c.rules.Source == "" && policy.MaxTMGIs > localTMGIs {
		quota.Warn(fmt.Sprintf("is more than the %d of tmgi.service_ids, so it keeps none free for others", localTMGIs))
	}
}

func warnOfTinyRate(n config.Node, rate uint64) {
	const lowestVoiceRate = 4750 // The lowest rate of AMR, in bit/s.
	if rate > 0 && rate < lowestVoiceRate {
		n.Warn(fmt.Sprintf("%d bit/s is too little for any call; give a unit, as in %[1]d Mbit/s", rate))
	}
}
