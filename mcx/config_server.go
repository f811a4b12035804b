package mcx

import (
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/diameter"
	"github.com/msf-gateway/msf/mcx/internal/server"
	"github.com/msf-gateway/msf/mcx/internal/sipnode"
	"github.com/msf-gateway/msf/mcx/internal/uri"
	"github.com/msf-gateway/msf/mcx/location"
	"github.com/msf-gateway/msf/mcx/subchannel"
	"github.com/msf-gateway/msf/mcx/usage"
	"github.com/msf-gateway/msf/msfc/mb2"
)

const (
	maxUsers    = 100_000
	maxGateways = 16
)

type serverConfig struct {
	server.Options
	// inputs are where the voice of each group comes in, from the networks in from.
	inputs   map[string]netip.AddrPort
	from     []netip.Prefix
	mb2      mb2.ClientOptions
	gateways []string
	bearers  map[string]bearerConfig
	keys     server.Keys

	coordination coordinationConfig
}

func (c *Config) readServer(top *config.Section) {
	s := &serverConfig{inputs: map[string]netip.AddrPort{}}
	c.server, s.Identity = s, config.Value(top.Need("identity"), uri.Parse, "")
	s.Rate = config.Value(top.Get("announce").Section().Get("rate"), config.Number(1, 100_000), 500)
	s.readMB2(top.Get("mb2").Section())
	s.readMedia(top.Get("media").Section())
	s.Location = readLocation(top.Get("location"))
	c.readCoordination(top)
	// A server that only lends bearers needs no groups or users.
	need := top.Need
	if s.coordination.listen.IsValid() {
		need = top.Get
	}
	groups := s.readGroups(need("groups"), s.readBearers(top.Get("bearers")))
	c.readServerKeys(top.Get("keys").NotBare().Section(), groups)
	ids := config.Unique[string]{}
	add := func(item *config.Section) { s.Users = append(s.Users, c.readUser(item, ids, groups)) }
	for _, item := range top.Get("users").List(maxUsers) {
		add(item.Section())
	}
	top.Get("users_file").Table([]config.Column{
		{Key: "id", Aliases: []string{"mcpttid"}}, {Key: "public", Aliases: []string{"publicidentity", "impu"}}, {Key: "contact"}, {Key: "media"},
		{Key: "groups", Aliases: []string{"group"}, List: true}, {Key: "form", Aliases: []string{"dialect"}}, {Key: "report_suspension"},
	}, maxUsers-len(s.Users), add)
	if !top.Get("users_file").IsSet() {
		need("users")
	}
	if slices.ContainsFunc(s.Users, func(u server.User) bool { return u.Form == usage.MBS }) {
		for _, name := range slices.Sorted(maps.Keys(s.bearers)) {
			b := s.bearers[name]
			if b.ROHC != nil && !b.LTE {
				top.Get("bearers").Warn(fmt.Sprintf("users with the form mbs are told of the rohc of %s only if it has mbs.lte", name))
			}
		}
	}
}

func (s *serverConfig) readMB2(m *config.Section) {
	s.mb2 = mb2.ClientOptions{
		Host: config.Value(m.Need("origin_host"), config.HostName, ""), Realm: config.Value(m.Need("origin_realm"), config.HostName, ""),
		DestinationHost: config.Value(m.Get("destination_host"), config.HostName, ""), DestinationRealm: config.Value(m.Get("destination_realm"), config.HostName, ""),
		Features: mb2.FeatureFEC | mb2.FeatureROHC, TLS: config.TLS(m.Get("tls"), true),
	}
	s.gateways = config.Values(m.Need("connect"), maxGateways, func(text string) (string, error) {
		endpoint, err := diameter.ParseEndpoint(text)
		if err == nil && endpoint.Transport == diameter.TLS && s.mb2.TLS == nil {
			err = fmt.Errorf("%s needs mb2.tls", text)
		}
		return text, err
	})
}

var codecForm = regexp.MustCompile(`^[\w.-]{1,32}/\d{1,6}(/\d)?$`)

func (s *serverConfig) readMedia(m *config.Section) {
	s.Source = config.Value(m.Need("address"), config.Addr, netip.Addr{})
	s.from = config.Values(m.Need("from"), maxNetworks, config.Prefix)
	s.Hold = config.Value(m.Get("hold"), config.Duration(time.Second, time.Hour), 30*time.Second)
	s.Voice = subchannel.Line{Kind: subchannel.Audio, Multiplexed: true, PayloadType: config.Value(m.Get("payload_type"), config.Number[uint8](0, 127), 97)}
	if s.Voice.PayloadType >= 64 && s.Voice.PayloadType <= 95 {
		m.Get("payload_type").Fail("64 to 95 cannot be told from RTCP (RFC 5761); use 96 to 127")
	}
	s.Voice.Codec = config.Value(m.Get("codec"), func(text string) (string, error) {
		if !codecForm.MatchString(text) {
			return "", fmt.Errorf("%.80q is not like AMR-WB/16000/1", text)
		}
		return text, nil
	}, "AMR-WB/16000/1")
}

func (s *serverConfig) readGroups(list config.Node, bearers config.Unique[string]) config.Unique[string] {
	keys := newGroupKeys()
	inputs := config.Unique[netip.AddrPort]{}
	for _, item := range list.List(maxGroups) {
		section := item.Section()
		var g server.Group
		g.Name, g.ID, g.Session = keys.read(section)
		s.inputs[g.Name] = distinct(section.Need("listen"), config.ListenAddr, same, inputs)
		g.Port = config.Value(section.Need("unicast_port"), parsePort, 0)
		g.Bearers = config.Values(section.Get("bearers"), maxBearers, oneNamed("bearers", bearers))
		s.Groups = append(s.Groups, g)
	}
	return keys.names
}

func (c *Config) readUser(s *config.Section, ids, groups config.Unique[string]) server.User {
	u := server.User{ID: distinct(s.Need("id"), uri.Parse, uri.Key, ids), Next: config.Value(s.Get("contact"), sipnode.ParseHop, c.proxy)}
	u.Public = config.Value(s.Get("public"), uri.Parse, u.ID)
	if !s.Get("contact").IsSet() && c.proxy.Host == "" {
		s.Fail("needs a contact, since there is no sip.proxy")
	}
	u.Media = config.Value(s.Get("media"), c.server.sameFamily(config.Addr), netip.Addr{})
	u.Groups = config.Values(s.Need("groups"), maxGroups, oneNamed("groups", groups))
	u.Form = map[string]usage.Form{"mbms": usage.MBMS, "dialect-b": usage.DialectB, "mbs": usage.MBS}[config.Value(s.Get("form"), config.OneOf("mbms", "dialect-b", "mbs"), "mbms")]
	u.Silent = !config.Value(s.Get("report_suspension"), config.Bool, true)
	return u
}

func (s *serverConfig) sameFamily(parse func(string) (netip.Addr, error)) func(string) (netip.Addr, error) {
	return func(text string) (netip.Addr, error) {
		addr, err := parse(text)
		if err == nil && s.Source.IsValid() && addr.Is4() != s.Source.Is4() {
			err = fmt.Errorf("%s and media.address have different IP versions", addr)
		}
		return addr, err
	}
}

func readLocation(n config.Node) *location.Configuration {
	if !n.IsSet() {
		return nil
	}
	s := n.Section()
	seconds := func(key string, fallback time.Duration) time.Duration {
		return config.Value(s.Get(key), config.Duration(time.Second, 24*time.Hour), fallback).Truncate(time.Second)
	}
	all := &location.Content{Cell: true, SAI: true, MBSFNArea: true, Point: true, MinInterval: seconds("min_interval", 10*time.Second)}
	c := &location.Configuration{NonEmergency: all, Triggers: []location.Trigger{{ID: "configured", Kind: location.Configured}}}
	kinds := map[string]location.Kind{"cell": location.AnyCell, "tracking_area": location.AnyTrackingArea, "plmn": location.AnyPLMN, "sai": location.AnySAI, "mbsfn_area": location.AnyMBSFNArea}
	for _, change := range config.Values(s.Get("changes"), len(kinds), config.OneOf("cell", "tracking_area", "plmn", "sai", "mbsfn_area")) {
		c.Triggers = append(c.Triggers, location.Trigger{ID: change, Kind: kinds[change]})
	}
	period := seconds("period", 0)
	if period > 0 {
		c.Triggers = append(c.Triggers, location.Trigger{ID: "period", Kind: location.Periodic, Number: uint32(period / time.Second)})
	}
	metres := config.Value(s.Get("metres"), config.Number[uint32](1, 1_000_000), 0)
	if metres > 0 {
		c.Triggers = append(c.Triggers, location.Trigger{ID: "metres", Kind: location.Distance, Number: metres})
	}
	return c
}
