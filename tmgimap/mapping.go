package tmgimap

import (
	"cmp"
	"fmt"
	"net/netip"
)

// Channel is a source-specific multicast channel, an (S,G).
type Channel struct {
	Source, Group netip.Addr
}

// String returns the form "(10.0.241.16, 232.0.1.0)".
func (c Channel) String() string { return fmt.Sprintf("(%s, %s)", c.Source, c.Group) }

// Mapping turns TMGIs into channels and back. The last three octets of the
// group are the service ID, and those of the source are the PLMN:
//
//	      group              source, by default
//	IPv4  232.0.0.0/8        10.0.0.0/8
//	IPv6  ff3e::8000:0/104   fd6d:6273::/104
//
// The zero Mapping uses these defaults. A Mapping is safe for concurrent use.
type Mapping struct {
	prefix4, prefix6 netip.Prefix
	sources          []Source
}

// Options chooses the source addresses of a [Mapping].
type Options struct {
	// IPv4Prefix is a /8 and IPv6Prefix a /104. Zero values select the defaults.
	IPv4Prefix, IPv6Prefix netip.Prefix
	// Sources replace the computed source for some PLMNs, for networks whose
	// routers need a source that they can route to.
	Sources []Source
}

// Source names the source address of one PLMN in one IP version.
type Source struct {
	PLMN PLMN
	Addr netip.Addr
}

// NewMapping returns a mapping, or an error if the options would give a source
// that is not unicast, or one source to two PLMNs.
func NewMapping(o Options) (Mapping, error) {
	if p := o.IPv4Prefix; p != (netip.Prefix{}) && (!p.Addr().Is4() || !holdsSources(p)) {
		return Mapping{}, fmt.Errorf("%s is not an IPv4 unicast /8, such as 10.0.0.0/8", p)
	}
	p := o.IPv6Prefix
	if p != (netip.Prefix{}) && (!p.Addr().Is6() || !holdsSources(p)) {
		return Mapping{}, fmt.Errorf("%s is not an IPv6 unicast /104, such as fd6d:6273::/104", p)
	}
	m := Mapping{prefix4: o.IPv4Prefix, prefix6: o.IPv6Prefix}
	for _, s := range o.Sources {
		if err := m.checkSource(s); err != nil {
			return Mapping{}, err
		}
		m.sources = append(m.sources, s)
	}
	return m, nil
}

func holdsSources(p netip.Prefix) bool {
	return p.Bits() == p.Addr().BitLen()-24 && p == p.Masked() && unicast(p.Addr())
}

func unicast(a netip.Addr) bool {
	if a.Is4() && (a.As4()[0] == 0 || a.As4()[0] >= 224) {
		return false
	}
	return a.IsGlobalUnicast() && !a.Is4In6() && a.Zone() == ""
}

func (m Mapping) checkSource(s Source) error {
	if !s.PLMN.IsValid() {
		return fmt.Errorf("source %s has no PLMN", s.Addr)
	}
	if !unicast(s.Addr) {
		return fmt.Errorf("source %s of PLMN %s is not a routable unicast address", s.Addr, s.PLMN)
	}
	other, err := m.plmnOf(s.Addr)
	if err == nil && other != s.PLMN {
		return fmt.Errorf("source %s of PLMN %s already stands for PLMN %s", s.Addr, s.PLMN, other)
	}
	for _, earlier := range m.sources {
		if earlier.PLMN == s.PLMN && earlier.Addr.Is4() == s.Addr.Is4() {
			return fmt.Errorf("PLMN %s has two sources, %s and %s", s.PLMN, earlier.Addr, s.Addr)
		}
	}
	return nil
}

// IPv4 returns the IPv4 channel of t.
func (m Mapping) IPv4(t TMGI) Channel { return m.channel(t, true) }

// IPv6 returns the IPv6 channel of t.
func (m Mapping) IPv6(t TMGI) Channel { return m.channel(t, false) }

// TMGI returns the TMGI that maps to c, or an error if none does.
func (m Mapping) TMGI(c Channel) (TMGI, error) {
	_, groups := m.ranges(c.Group.Is4())
	if !groups.Contains(c.Group) {
		return TMGI{}, fmt.Errorf("group %s is outside %s", c.Group, groups)
	}
	plmn, err := m.plmnOf(c.Source)
	if err != nil {
		return TMGI{}, err
	}
	t := TMGI{tail(c.Group), plmn}
	want := m.channel(t, c.Group.Is4())
	if want != c {
		return TMGI{}, fmt.Errorf("PLMN %s sends to %s from %s, not from %s", plmn, c.Group, want.Source, c.Source)
	}
	return t, nil
}

func (m Mapping) channel(t TMGI, ipv4 bool) Channel {
	sources, groups := m.ranges(ipv4)
	c := Channel{withTail(sources, t.plmn.octets), withTail(groups, t.service)}
	for _, s := range m.sources {
		if s.PLMN == t.plmn && s.Addr.Is4() == ipv4 {
			c.Source = s.Addr
		}
	}
	return c
}

func (m Mapping) plmnOf(source netip.Addr) (PLMN, error) {
	for _, s := range m.sources {
		if s.Addr == source {
			return s.PLMN, nil
		}
	}
	sources, _ := m.ranges(source.Is4())
	if !sources.Contains(source) {
		return PLMN{}, fmt.Errorf("source %s is outside %s and is not named for a PLMN", source, sources)
	}
	octets := tail(source)
	return PLMNFromBytes(octets[:])
}

func (m Mapping) ranges(ipv4 bool) (sources, groups netip.Prefix) {
	if ipv4 {
		return cmp.Or(m.prefix4, netip.PrefixFrom(netip.AddrFrom4([4]byte{10}), 8)),
			netip.PrefixFrom(netip.AddrFrom4([4]byte{232}), 8)
	}
	return cmp.Or(m.prefix6, netip.PrefixFrom(netip.AddrFrom16([16]byte{0xfd, 0x6d, 0x62, 0x73}), 104)),
		netip.PrefixFrom(netip.AddrFrom16([16]byte{0xff, 0x3e, 12: 0x80}), 104)
}

func tail(a netip.Addr) [3]byte {
	b := a.As16()
	return [3]byte(b[13:])
}

func withTail(p netip.Prefix, octets [3]byte) netip.Addr {
	b := p.Addr().As16()
	copy(b[13:], octets[:])
	return netip.AddrFrom16(b).Unmap()
}
