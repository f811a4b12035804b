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
	mb2TLS   *config.TLSSection
	gateways []string
	bearers  map[string]bearerConfig
	keys     server.Keys

	coordination coordinationConfig
}

func (c *Config) readServer(top *config.Section) {
	s := &serverConfig{inputs: map[string]netip.AddrPort{}}
	c.server = s
	s.Identity = config.Value(top.Need("identity"), uri.Parse, "")
	announce := top.Get("announce").Section()
	s.Rate = config.Value(announce.Get("rate"), config.Number(1, 100_000), 500)
	s.readMB2(top.Get("mb2").Section())
	s.readMedia(top.Get("media").Section())
	s.Location = readLocation(top.Get("location"))
	c.readCoordination(top)

	// A server that only lends bearers needs no groups or users.
	needUnlessLending := top.Need
	if s.coordination.listen.IsValid() {
		needUnlessLending = top.Get
	}
	groupList := needUnlessLending("groups")
	bearers := s.readBearers(top.Get("bearers"))
	groups := s.readGroups(groupList, bearers)
	c.readServerKeys(top.Get("keys").NotBare().Section(), groups)

	c.readUsers(top, groups)
	if !top.Get("users_file").IsSet() {
		needUnlessLending("users")
	}
	s.warnOfIncompleteMBS(top.Get("bearers"))
}

// readUsers reads the users of the list, and then those of the table in users_file.
func (c *Config) readUsers(top *config.Section, groups config.Unique[string]) {
	ids := config.Unique[string]{}
	add := func(item *config.Section) { c.server.Users = append(c.server.Users, c.readUser(item, ids, groups)) }
	for _, item := range top.Get("users").List(maxUsers) {
		add(item.Section())
	}

	columns := []config.Column{
		{Key: "id", Aliases: []string{"mcpttid"}},
		{Key: "public", Aliases: []string{"publicidentity", "impu"}},
		{Key: "contact"},
		{Key: "media"},
		{Key: "groups", Aliases: []string{"group"}, List: true},
		{Key: "form", Aliases: []string{"dialect"}},
		{Key: "report_suspension"},
	}
	top.Get("users_file").Table(columns, maxUsers-len(c.server.Users), add)
}

// warnOfIncompleteMBS names what the announcement of a 5G session would lack (TS 24.379 14B.2.2.2).
func (s *serverConfig) warnOfIncompleteMBS(list config.Node) {
	isRATTrigger := func(t location.Trigger) bool { return t.Kind == location.AnyRAT }
	mayMoveTo5G := s.Location != nil && slices.ContainsFunc(s.Location.Triggers, isRATTrigger)
	hasMBSUsers := slices.ContainsFunc(s.Users, func(u server.User) bool { return u.Form == usage.MBS })
	if !hasMBSUsers && !mayMoveTo5G {
		return
	}
	for _, name := range slices.Sorted(maps.Keys(s.bearers)) {
		b := s.bearers[name]
		// The part about the session has no element for ROHC.
		if b.ROHC != nil && !b.LTE {
			list.Warn(fmt.Sprintf("users on 5G are told of the rohc of %s only if it has mbs.lte", name))
		}
		if b.Session.Group == "" {
			list.Warn(fmt.Sprintf("a 5G announcement needs a group ID; give %s an mbs.group_id", name))
		}
		if !b.Session.Multicast && len(b.Session.FSAs) == 0 {
			list.Warn(fmt.Sprintf("a 5G broadcast needs a frequency selection area; give %s mbs.fsas", name))
		}
	}
}

func (s *serverConfig) readMB2(m *config.Section) {
	s.mb2 = mb2.ClientOptions{
		Host:             config.Value(m.Need("origin_host"), config.HostName, ""),
		Realm:            config.Value(m.Need("origin_realm"), config.HostName, ""),
		DestinationHost:  config.Value(m.Get("destination_host"), config.HostName, ""),
		DestinationRealm: config.Value(m.Get("destination_realm"), config.HostName, ""),
	}
	s.mb2TLS = config.ReadTLS(m.Get("tls"), config.TLSClient|config.TLSMutual)
	s.gateways = config.Values(m.Need("connect"), maxGateways, s.parseGateway)
}

func (s *serverConfig) parseGateway(text string) (string, error) {
	endpoint, err := diameter.ParseEndpoint(text)
	if err == nil && endpoint.Transport == diameter.TLS && s.mb2TLS == nil {
		err = fmt.Errorf("%s needs mb2.tls", text)
	}
	return text, err
}

func (s *serverConfig) readMedia(m *config.Section) {
	s.Source = config.Value(m.Need("address"), config.Addr, netip.Addr{})
	s.from = config.Values(m.Need("from"), maxNetworks, config.Prefix)
	s.Hold = config.Value(m.Get("hold"), config.Duration(time.Second, time.Hour), 30*time.Second)

	payloadType := config.Value(m.Get("payload_type"), config.Number[uint8](0, 127), 97)
	if payloadType >= 64 && payloadType <= 95 {
		m.Get("payload_type").Fail("64 to 95 cannot be told from RTCP (RFC 5761); use 96 to 127")
	}
	s.Voice = subchannel.Line{
		Kind:        subchannel.Audio,
		Multiplexed: true,
		PayloadType: payloadType,
		Codec:       config.Value(m.Get("codec"), parseCodec, "AMR-WB/16000/1"),
	}
}

var codecPattern = regexp.MustCompile(`^[\w.-]{1,32}/\d{1,6}(/\d)?$`)

func parseCodec(text string) (string, error) {
	if !codecPattern.MatchString(text) {
		return "", fmt.Errorf("%.80q is not like AMR-WB/16000/1", text)
	}
	return text, nil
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
	u := server.User{
		ID:   distinct(s.Need("id"), uri.Parse, uri.Key, ids),
		Next: config.Value(s.Get("contact"), sipnode.ParseHop, c.proxy),
	}
	u.Public = config.Value(s.Get("public"), uri.Parse, u.ID)
	if !s.Get("contact").IsSet() && c.proxy.Host == "" {
		s.Fail("needs a contact, since there is no sip.proxy")
	}
	u.Media = config.Value(s.Get("media"), c.server.sameFamily(config.Addr), netip.Addr{})
	u.Groups = config.Values(s.Need("groups"), maxGroups, oneNamed("groups", groups))
	forms := map[string]usage.Form{"mbms": usage.MBMS, "dialect-b": usage.DialectB, "mbs": usage.MBS}
	form := config.Value(s.Get("form"), config.OneOf("mbms", "dialect-b", "mbs"), "mbms")
	u.Form = forms[form]
	u.NoSuspensionReports = !config.Value(s.Get("report_suspension"), config.Bool, true)
	return u
}

// sameFamily returns a parser that also demands the IP version of media.address.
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
	content := &location.Content{
		Cell:        true,
		SAI:         true,
		MBSFNArea:   true,
		Point:       true,
		MinInterval: seconds("min_interval", 10*time.Second),
	}

	triggers := []location.Trigger{{ID: "configured", Kind: location.Configured}}
	kinds := map[string]location.Kind{
		"cell":          location.AnyCell,
		"tracking_area": location.AnyTrackingArea,
		"plmn":          location.AnyPLMN,
		"sai":           location.AnySAI,
		"mbsfn_area":    location.AnyMBSFNArea,
		"rat":           location.AnyRAT,
	}
	parseChange := config.OneOf("cell", "tracking_area", "plmn", "sai", "mbsfn_area", "rat")
	for _, change := range config.Values(s.Get("changes"), len(kinds), parseChange) {
		triggers = append(triggers, location.Trigger{ID: change, Kind: kinds[change]})
	}
	period := uint32(seconds("period", 0) / time.Second)
	if period > 0 {
		triggers = append(triggers, location.Trigger{ID: "period", Kind: location.Periodic, Number: period})
	}
	metres := config.Value(s.Get("metres"), config.Number[uint32](1, 1_000_000), 0)
	if metres > 0 {
		triggers = append(triggers, location.Trigger{ID: "metres", Kind: location.Distance, Number: metres})
	}

	// In an emergency a client goes by a list of its own (TS 24.379 F.3.3), and must not report less.
	c := &location.Configuration{NonEmergency: content, Emergency: content, Triggers: triggers}
	for _, t := range triggers {
		t.ID = "emergency_" + t.ID
		c.EmergencyTriggers = append(c.EmergencyTriggers, t)
	}
	return c
}
