package msfc

import (
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/msfc/internal/admission"
	"github.com/msf-gateway/msf/msfc/internal/mb2server"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

const (
	maxListeners = 16
	maxPeers     = 1024
	maxFrom      = 256
	maxAgents    = 16
	// maxSenders is the most that a user plane checks for one bearer.
	maxSenders = 16
	// maxTMGIs keeps the answer to "release all" within one Diameter message.
	maxTMGIs     = 250_000
	defaultTMGIs = 20_000
)

func (c *Config) readDiameter(s *config.Section) {
	options := &c.mb2
	options.Host = config.Value(s.Need("origin_host"), config.SpelledHostName, "")
	options.Realm = config.Value(s.Need("origin_realm"), config.SpelledHostName, "")
	options.TLS = config.ReadTLS(s.Get("tls"), config.TLSMutual).Current()
	c.listen = config.Values(s.Get("listen"), maxListeners, c.parseListener)
	c.readDiameterTimers(s)
	security := config.Value(s.Get("mb2u_security"), config.OneOf("decline", "refuse"), "decline")
	options.RefuseSecured = security == "refuse"

	c.readPeers(s.Need("peers"))
	dialsSomePeer := slices.ContainsFunc(options.Peers, func(p mb2server.Peer) bool { return p.Connect.Host != "" })
	if !dialsSomePeer {
		s.Need("listen")
	}
}

func (c *Config) readDiameterTimers(s *config.Section) {
	options := &c.mb2
	options.Watchdog = config.Value(s.Get("watchdog"), config.Duration(time.Second, 10*time.Minute), 30*time.Second)
	options.Heartbeat = config.Value(s.Get("heartbeat"), durationOrOff(time.Second, time.Hour), 30*time.Second)
	options.PathFailure = config.Value(s.Get("path_failure"), durationOrOff(time.Second, model.MaxLifetime), 0)
	if options.PathFailure > 0 && options.PathFailure < 2*options.Heartbeat {
		s.Get("path_failure").Fail(fmt.Sprintf("must be at least twice diameter.heartbeat, which is %s, "+
			"or an idle AS would lose its bearers", options.Heartbeat))
	}
}

func (c *Config) parseListener(text string) (diameter.Endpoint, error) {
	endpoint, err := c.parseEndpoint(text)
	if err != nil {
		return endpoint, err
	}
	if _, err := netip.ParseAddr(endpoint.Host); err != nil {
		return endpoint, fmt.Errorf("%q is not an IP address", endpoint.Host)
	}
	return endpoint, nil
}

func (c *Config) parseEndpoint(text string) (diameter.Endpoint, error) {
	return target.Shared{TLS: c.mb2.TLS}.ParseEndpoint(text)
}

func (c *Config) readPeers(n config.Node) {
	c.rules.Policies = admission.Policies{}
	hosts := config.Unique[string]{}
	agents := map[string]bool{}
	var sections []*config.Section
	for _, item := range n.List(maxPeers) {
		s := item.Section()
		peer := c.readPeer(s)
		if peer.Host != "" {
			isNew := hosts.Add(s.Get("host"), peer.Host)
			if isNew && peer.Host == diameter.Fold(c.mb2.Host) {
				s.Get("host").Fail("is this node's own origin_host")
			}
		}
		agents[peer.Host] = peer.Agent
		c.mb2.Peers = append(c.mb2.Peers, peer)
		sections = append(sections, s)
	}

	// An AS may name an agent that comes later in the list, so its keys are read in a second pass.
	for i, s := range sections {
		peer := &c.mb2.Peers[i]
		if !peer.Agent {
			c.readServer(s, peer, agents)
		}
	}
}

// readPeer reads the keys that agents and application servers share.
func (c *Config) readPeer(s *config.Section) mb2server.Peer {
	var peer mb2server.Peer
	peer.Host = config.Value(s.Need("host"), config.HostName, "")
	peer.From = config.Values(s.Get("from"), maxFrom, config.Prefix)
	peer.Connect = config.Value(s.Get("connect"), c.parseEndpoint, diameter.Endpoint{})
	peer.Agent = config.Value(s.Get("agent"), config.Bool, false)
	peer.Expected = config.Value(s.Get("expected"), config.Bool, false)

	dialsWithTLS := peer.Connect.Transport == diameter.TLS
	peer.TLS = config.Value(s.Get("tls"), config.Bool, dialsWithTLS)
	switch {
	case peer.TLS && c.mb2.TLS == nil:
		s.Get("tls").Fail("needs diameter.tls, with cert, key and ca")
	case peer.TLS && peer.Connect.Host != "" && !dialsWithTLS:
		s.Get("connect").Fail("must start with tls://, since the peer has tls: true")
	}

	// A peer that msfc dials may also be the first to connect, so its address is the default of from.
	addr, err := netip.ParseAddr(peer.Connect.Host)
	if err == nil && !s.Get("from").IsSet() {
		peer.From = []netip.Prefix{netip.PrefixFrom(addr.WithZone(""), addr.BitLen())}
	}
	return peer
}

// readServer reads the keys that only an AS has.
func (c *Config) readServer(s *config.Section, peer *mb2server.Peer, agents map[string]bool) {
	parseAgent := func(text string) (string, error) {
		host, err := config.HostName(text)
		if err == nil && !agents[host] {
			err = fmt.Errorf("%s is not among the peers with agent: true", host)
		}
		return host, err
	}
	peer.Via = config.Values(s.Get("via"), maxAgents, parseAgent)
	peer.MaxRate = config.Value(s.Get("max_rate"), config.Number(1, 1_000_000), 0)
	peer.ExtendedEvents = config.Value(s.Get("extended_events"), config.Bool, true)
	policy := c.readPolicy(s)

	connectsDirectly := s.Get("from").IsSet() || s.Get("connect").IsSet()
	switch {
	case !connectsDirectly && !s.Get("via").IsSet():
		s.Fail("cannot be reached; give it from, connect or via")
	case s.Get("media_from").IsSet(): // The policy has its senders. Otherwise they are those of from.
	case len(peer.From) > maxSenders:
		s.Fail(fmt.Sprintf("from has more than the %d networks that may send media; give media_from too", maxSenders))
	case len(peer.From) > 0 || s.Get("from").IsSet():
		policy.Senders = peer.From
	default:
		s.Need("media_from")
	}
	c.rules.Policies[model.Owner(peer.Host)] = policy
}

func (c *Config) readPolicy(s *config.Section) admission.Policy {
	return admission.Policy{
		Senders:      config.Values(s.Get("media_from"), maxSenders, config.Prefix),
		MaxTMGIs:     config.Value(s.Get("max_tmgis"), config.Number(1, maxTMGIs), defaultTMGIs),
		MaxBearers:   config.Value(s.Get("max_bearers"), config.Number(1, math.MaxInt32), 0),
		MaxBitrate:   config.Value(s.Get("max_bitrate"), config.Bitrate, 0),
		MaxPeakRate:  config.Value(s.Get("max_peak_rate"), config.Bitrate, 0),
		QCIs:         config.Values(s.Get("qcis"), maxQCI, config.Number[uint8](1, maxQCI)),
		SAIs:         c.readSAIs(s.Get("sais")),
		BestPriority: config.Value(s.Get("best_priority"), config.Number[uint8](1, 15), 1),
	}
}
