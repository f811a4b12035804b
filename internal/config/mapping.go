package config

import (
	"net/netip"

	"github.com/msf-gateway/msf/tmgimap"
)

const maxSources = 64

// Mapping reads the section that says how TMGIs are mapped to multicast channels.
func Mapping(s *Section) tmgimap.Mapping {
	options := tmgimap.Options{
		IPv4Prefix: Value(s.Get("ipv4_prefix"), Prefix, netip.Prefix{}),
		IPv6Prefix: Value(s.Get("ipv6_prefix"), Prefix, netip.Prefix{}),
	}
	for _, item := range s.Get("sources").List(maxSources) {
		source := item.Section()
		plmn, hasPLMN := Lookup(source.Need("plmn"), tmgimap.ParsePLMN)
		addr, hasAddr := Lookup(source.Need("address"), Addr)
		if hasAddr && hasPLMN {
			options.Sources = append(options.Sources, tmgimap.Source{PLMN: plmn, Addr: addr})
		}
	}

	mapping, err := tmgimap.NewMapping(options)
	if err != nil {
		s.Fail(err.Error())
	}
	return mapping
}
