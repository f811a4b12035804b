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
	interfaceName string
	tunnel        netip.AddrPort
	tunnelFrom    []netip.Prefix
}

func (c *Config) readClient(top, sip *config.Section) {
	c.client = &clientConfig{
		Options: client.Options{PLMN: c.sip.Home, Next: c.proxy},
		inputs:  map[string]netip.AddrPort{},
		outputs: map[string]netip.AddrPort{},
		from:    c.sip.Trusted,
	}
	user := top.Get("user").Section()
	c.client.ID = config.Value(user.Need("id"), uri.Parse, "")
	c.client.Public = config.Value(user.Get("public"), uri.Parse, c.client.ID)
	c.client.Direct = config.Value(sip.Get("direct"), config.Bool, false)
	sip.Need("proxy")

	media := top.Get("media").Section()
	from := config.Values(media.Get("from"), maxNetworks, config.Prefix)
	if from != nil {
		c.client.from = from
	}

	c.client.readGroups(top.Need("groups"))
	c.client.readRadio(top.Get("radio").Section())
	c.readClientKeys(top.Get("keys").NotBare().Section())
}

func (c *clientConfig) readGroups(list config.Node) {
	keys := newGroupKeys()
	inputs := config.Unique[netip.AddrPort]{}
	for _, item := range list.List(maxGroups) {
		s := item.Section()
		var g client.Group
		g.Name, g.ID, g.Session = keys.read(s)
		c.inputs[g.Name] = distinct(s.Need("listen"), config.ListenAddr, same, inputs)
		c.outputs[g.Name] = config.Value(s.Get("play"), config.AddrPort, netip.AddrPort{})
		c.Groups = append(c.Groups, g)
	}
}

func (c *clientConfig) readRadio(s *config.Section) {
	c.SAIs = config.Values(s.Get("sais"), maxSAIs, parseSAI)
	c.interfaceName = config.Value(s.Get("interface"), config.Interface, "")
	if s.Get("tunnel").IsSet() == s.Get("interface").IsSet() {
		s.Fail("needs either an interface or a tunnel")
	}
	tunnel := s.Get("tunnel").Section()
	if tunnel.IsSet() {
		c.tunnel = config.Value(tunnel.Need("listen"), config.ListenAddr, netip.AddrPort{})
		c.tunnelFrom = config.Values(tunnel.Need("from"), maxNetworks, config.Prefix)
	}

	mapping := config.Mapping(s.Get("mapping").Section())
	defaultAddresses := "mapped"
	if c.tunnel.IsValid() {
		defaultAddresses = "keep" // That is the default at the gateway's end of a tunnel too.
	}
	addresses := config.Value(s.Get("addresses"), config.OneOf("mapped", "keep"), defaultAddresses)
	if addresses == "mapped" {
		c.addressing.Mapping = &mapping
	}
}
