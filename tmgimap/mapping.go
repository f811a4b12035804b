package tmgimap

import (
	"cmp"
	"fmt"
	"net/netip"
)

// Channel is a source-specific multicast channel, an (S,G).
type Channel struct {
	Source netip.Addr
	Group  netip.Addr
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
	prefix4 netip.Prefix
	prefix6 netip.Prefix
	sources []Source
}

// Options chooses the source addresses of a [Mapping].
type Options struct {
	// IPv4Prefix is a /8 and IPv6Prefix a /104. Zero values select the defaults.
	IPv4Prefix netip.Prefix
	IPv6Prefix netip.Prefix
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
func NewMapping(options Options) (Mapping, error) {
	var unset netip.Prefix
	m := Mapping{prefix4: options.IPv4Prefix, prefix6: options.IPv6Prefix}
	isValid4 := m.prefix4.Addr().Is4() && isSourcePrefix(m.prefix4)
	if m.prefix4 != unset && !isValid4 {
		return Mapping{}, fmt.Errorf("%s is not an IPv4 unicast /8, such as 10.0.0.0/8", m.prefix4)
	}
	isValid6 := m.prefix6.Addr().Is6() && isSourcePrefix(m.prefix6)
	if m.prefix6 != unset && !isValid6 {
		return Mapping{}, fmt.Errorf("%s is not an IPv6 unicast /104, such as fd6d:6273::/104", m.prefix6)
	}

	for _, source := range options.Sources {
		if err := m.checkSource(source); err != nil {
			return Mapping{}, err
		}
		m.sources = append(m.sources, source)
	}
	return m, nil
}

// isSourcePrefix reports whether a prefix is unicast, and leaves just the three octets of a PLMN free.
func isSourcePrefix(p netip.Prefix) bool {
	return p.Bits() == p.Addr().BitLen()-24 && p == p.Masked() && isRoutableUnicast(p.Addr())
}

func isRoutableUnicast(a netip.Addr) bool {
	// IsGlobalUnicast accepts most of 0.0.0.0/8 and 240.0.0.0/4, which are reserved.
	if a.Is4() && (a.As4()[0] == 0 || a.As4()[0] >= 224) {
		return false
	}
	return a.IsGlobalUnicast() && !a.Is4In6() && a.Zone() == ""
}

func (m Mapping) checkSource(s Source) error {
	if !s.PLMN.IsValid() {
		return fmt.Errorf("source %s has no PLMN", s.Addr)
	}
	if !isRoutableUnicast(s.Addr) {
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
	t := TMGI{service: lastOctets(c.Group), plmn: plmn}
	want := m.channel(t, c.Group.Is4())
	if want != c {
		return TMGI{}, fmt.Errorf("PLMN %s sends to %s from %s, not from %s", plmn, c.Group, want.Source, c.Source)
	}
	return t, nil
}

func (m Mapping) channel(t TMGI, ipv4 bool) Channel {
	sources, groups := m.ranges(ipv4)
	c := Channel{Source: withLastOctets(sources, t.plmn.octets), Group: withLastOctets(groups, t.service)}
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
	octets := lastOctets(source)
	return PLMNFromBytes(octets[:])
}

// ranges returns the prefixes of the sources and of the groups in one IP version.
func (m Mapping) ranges(ipv4 bool) (sources, groups netip.Prefix) {
	if ipv4 {
		return cmp.Or(m.prefix4, defaultSources4), groups4
	}
	return cmp.Or(m.prefix6, defaultSources6), groups6
}

var (
	groups4         = netip.MustParsePrefix("232.0.0.0/8")
	groups6         = netip.MustParsePrefix("ff3e::8000:0/104")
	defaultSources4 = netip.MustParsePrefix("10.0.0.0/8")
	defaultSources6 = netip.MustParsePrefix("fd6d:6273::/104")
)

func lastOctets(a netip.Addr) [3]byte {
	b := a.As16()
	return [3]byte(b[13:])
}

func withLastOctets(p netip.Prefix, octets [3]byte) netip.Addr {
	b := p.Addr().As16()
	copy(b[13:], octets[:])
	return netip.AddrFrom16(b).Unmap()
}
