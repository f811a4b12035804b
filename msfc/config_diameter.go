package msfc

import (
	"fmt"
	"math"
	"net/netip"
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
	o := &c.mb2
	o.Host = config.Value(s.Need("origin_host"), config.SpelledHostName, "")
	o.Realm = config.Value(s.Need("origin_realm"), config.SpelledHostName, "")
	o.TLS = config.TLS(s.Get("tls"), true)
	c.listen = config.Values(s.Get("listen"), maxListeners, func(text string) (diameter.Endpoint, error) {
		e, err := c.parseEndpoint(text)
		_, notAddr := netip.ParseAddr(e.Host)
		if err == nil && notAddr != nil {
			err = fmt.Errorf("%q is not an IP address", e.Host)
		}
		return e, err
	})
	o.Watchdog = config.Value(s.Get("watchdog"), config.Duration(time.Second, 10*time.Minute), 30*time.Second)
	o.Heartbeat = config.Value(s.Get("heartbeat"), config.OrOff(config.Duration(time.Second, time.Hour)), 30*time.Second)
	o.PathFailure = config.Value(s.Get("path_failure"), config.OrOff(config.Duration(time.Second, model.MaxLifetime)), 0)
	if o.PathFailure > 0 && o.PathFailure < 2*o.Heartbeat {
		s.Get("path_failure").Fail(fmt.Sprintf("must be at least twice diameter.heartbeat, which is %s, or an idle AS would lose its bearers", o.Heartbeat))
	}
	o.RefuseSecured = config.Value(s.Get("mb2u_security"), config.OneOf("decline", "refuse"), "decline") == "refuse"
	c.readPeers(s.Need("peers"))
	dials := false
	for _, p := range o.Peers {
		dials = dials || p.Connect.Host != ""
	}
	if !dials {
		s.Need("listen")
	}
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
		p := c.readNeighbour(s)
		if p.Host != "" && hosts.Add(s.Get("host"), p.Host) && p.Host == diameter.Fold(c.mb2.Host) {
			s.Get("host").Fail("is this node's own origin_host")
		}
		agents[p.Host] = p.Agent
		c.mb2.Peers = append(c.mb2.Peers, p)
		sections = append(sections, s)
	}
	for i, s := range sections {
		p := &c.mb2.Peers[i]
		if !p.Agent {
			c.readServer(s, p, agents)
		}
	}
}

// readNeighbour reads the keys that agents and servers share.
func (c *Config) readNeighbour(s *config.Section) (p mb2server.Peer) {
	p.Host = config.Value(s.Need("host"), config.HostName, "")
	p.From = config.Values(s.Get("from"), maxFrom, config.Prefix)
	p.Connect = config.Value(s.Get("connect"), c.parseEndpoint, diameter.Endpoint{})
	p.Agent = config.Value(s.Get("agent"), config.Bool, false)
	p.TLS = config.Value(s.Get("tls"), config.Bool, p.Connect.Transport == diameter.TLS)
	switch {
	case p.TLS && c.mb2.TLS == nil:
		s.Get("tls").Fail("needs diameter.tls, with cert, key and ca")
	case p.TLS && p.Connect.Host != "" && p.Connect.Transport != diameter.TLS:
		s.Get("connect").Fail("must start with tls://, since the peer has tls: true")
	}
	// A peer that is dialled may as well be the first to connect.
	addr, err := netip.ParseAddr(p.Connect.Host)
	if err == nil && !s.Get("from").IsSet() {
		p.From = []netip.Prefix{netip.PrefixFrom(addr.WithZone(""), addr.BitLen())}
	}
	return p
}

// readServer reads the keys of an AS.
func (c *Config) readServer(s *config.Section, p *mb2server.Peer, agents map[string]bool) {
	p.Via = config.Values(s.Get("via"), maxAgents, func(text string) (string, error) {
		host, err := config.HostName(text)
		if err == nil && !agents[host] {
			err = fmt.Errorf("%s is not among the peers with agent: true", host)
		}
		return host, err
	})
	p.MaxRate = config.Value(s.Get("max_rate"), config.Number(1, 1_000_000), 0)
	p.ExtendedEvents = config.Value(s.Get("extended_events"), config.Bool, true)
	policy := admission.Policy{
		Senders:      config.Values(s.Get("media_from"), maxSenders, config.Prefix),
		MaxTMGIs:     config.Value(s.Get("max_tmgis"), config.Number(1, maxTMGIs), defaultTMGIs),
		MaxBearers:   config.Value(s.Get("max_bearers"), config.Number(1, math.MaxInt32), 0),
		MaxBitrate:   config.Value(s.Get("max_bitrate"), config.Bitrate, 0),
		MaxPeakRate:  config.Value(s.Get("max_peak_rate"), config.Bitrate, 0),
		QCIs:         config.Values(s.Get("qcis"), 254, config.Number[uint8](1, 254)),
		SAIs:         c.readSAIs(s.Get("sais")),
		BestPriority: config.Value(s.Get("best_priority"), config.Number[uint8](1, 15), 1),
	}
	direct := s.Get("from").IsSet() || s.Get("connect").IsSet()
	switch {
	case !direct && !s.Get("via").IsSet():
		s.Fail("cannot be reached; give it from, connect or via")
	case s.Get("media_from").IsSet():
	case len(p.From) > maxSenders:
		s.Fail(fmt.Sprintf("from has more than the %d networks that may send media; give media_from too", maxSenders))
	case len(p.From) > 0 || s.Get("from").IsSet():
		policy.Senders = p.From
	default:
		s.Need("media_from")
	}
	c.rules.Policies[model.Owner(p.Host)] = policy
}
