package mcx

import (
	"net/netip"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/mcx/internal/client"
	"github.com/msf-gateway/msf/mcx/internal/radio"
	"github.com/msf-gateway/msf/mcx/internal/uri"
)

type clientConfig struct {
	client.Options
	// inputs are where each group's unicast comes in, from the networks in from, and
	// outputs where its voice is played.
	inputs, outputs map[string]netip.AddrPort
	from            []netip.Prefix
	addressing      radio.Addressing
	// The bearers come on an interface, or in a tunnel from the networks in tunnelFrom.
	link       string
	tunnel     netip.AddrPort
	tunnelFrom []netip.Prefix
}

func (c *Config) readClient(top, sip *config.Section) {
	l := &clientConfig{inputs: map[string]netip.AddrPort{}, outputs: map[string]netip.AddrPort{}, from: c.sip.Trusted}
	user := top.Get("user").Section()
	c.client, l.PLMN, l.Next, l.ID = l, c.sip.Home, c.proxy, config.Value(user.Need("id"), uri.Parse, "")
	l.Public, l.Direct = config.Value(user.Get("public"), uri.Parse, l.ID), config.Value(sip.Get("direct"), config.Bool, false)
	sip.Need("proxy")
	from := config.Values(top.Get("media").Section().Get("from"), maxNetworks, config.Prefix)
	if from != nil {
		l.from = from
	}
	keys := newGroupKeys()
	inputs := config.Unique[netip.AddrPort]{}
	for _, item := range top.Need("groups").List(maxGroups) {
		s := item.Section()
		var g client.Group
		g.Name, g.ID, g.Session = keys.read(s)
		l.inputs[g.Name] = distinct(s.Need("listen"), config.ListenAddr, same, inputs)
		l.outputs[g.Name] = config.Value(s.Get("play"), config.AddrPort, netip.AddrPort{})
		l.Groups = append(l.Groups, g)
	}
	l.readRadio(top.Get("radio").Section())
	c.readClientKeys(top.Get("keys").NotBare().Section())
}

func (l *clientConfig) readRadio(s *config.Section) {
	l.SAIs = config.Values(s.Get("sais"), maxSAIs, config.Number[uint16](0, 65535))
	l.link = config.Value(s.Get("interface"), config.Interface, "")
	if s.Get("tunnel").IsSet() == s.Get("interface").IsSet() {
		s.Fail("needs either an interface or a tunnel")
	}
	if tunnel := s.Get("tunnel").Section(); tunnel.IsSet() {
		l.tunnel = config.Value(tunnel.Need("listen"), config.ListenAddr, netip.AddrPort{})
		l.tunnelFrom = config.Values(tunnel.Need("from"), maxNetworks, config.Prefix)
	}
	mapping := config.Mapping(s.Get("mapping").Section())
	addresses := "mapped"
	if l.tunnel.IsValid() {
		addresses = "keep" // As at the gateway's end of it.
	}
	if config.Value(s.Get("addresses"), config.OneOf("mapped", "keep"), addresses) == "mapped" {
		l.addressing.Mapping = &mapping
	}
}
