package msfc

import (
	"errors"
	"fmt"
	"net/netip"
	"regexp"
	"strings"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/msfc/internal/area"
	"github.com/msf-gateway/msf/msfc/internal/target"
)

// maxTargets is the most legs that a user plane gives one bearer.
const maxTargets = 16

var targetName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9._-]{0,62}$`)

func parseTargetName(text string) (string, error) {
	if strings.EqualFold(text, localSource) {
		return "", errors.New("is reserved, for tmgi.source")
	}
	if !targetName.MatchString(text) {
		return "", errors.New("want 1 to 63 letters, digits, dots, hyphens and underscores")
	}
	return text, nil
}

func (c *Config) readTargets(top *config.Section) {
	shared := target.Shared{
		PLMN:     c.rules.Local.PLMN,
		Mapping:  c.userPlane.Mapping,
		Areas:    c.rules.Areas,
		HasAreas: c.hasAreas,
		Origin:   c.mb2.Identity,
		Watchdog: c.mb2.Watchdog,
		TLS:      c.mb2.TLS,
	}
	var typeNames []string
	for _, targetType := range targetTypes() {
		typeNames = append(typeNames, targetType.Names...)
		c.types = append(c.types, targetType.NewConfig(top, shared))
	}

	c.typeLines = map[string]int{}
	names := config.Unique[string]{}
	interfaces := config.Unique[string]{}
	for _, item := range top.Get("targets").List(maxTargets) {
		s := item.Section()
		t := c.readTarget(s, typeNames)
		if t.Name != "" {
			names.Add(s.Get("name"), t.Name)
		}
		if t.Exit.Interface != "" {
			interfaces.Add(s.Get("interface"), t.Exit.Interface)
		}
		c.typeLines[t.Name] = s.Get("type").Line()
		c.rules.Targets = append(c.rules.Targets, t)
	}
}

// readTarget reads the keys that every target has, and leaves the others to its type.
func (c *Config) readTarget(s *config.Section, typeNames []string) target.Target {
	t := target.Target{Radio: area.NR}
	t.Name = config.Value(s.Need("name"), parseTargetName, "")
	t.SAIs = c.readSAIs(s.Get("sais"))
	t.Type = config.Value(s.Need("type"), config.OneOf(typeNames...), "")
	t.FEC = config.Value(s.Get("fec"), config.Bool, true)
	t.Exit.Source = config.Value(s.Get("source"), config.Addr, netip.Addr{})
	if t.Type == "" {
		s.IgnoreUnknownKeys()
	} else {
		c.types[typeIndex(t.Type)].ReadTarget(s, &t)
	}

	t.Direct = config.Value(s.Get("direct"), config.Bool, false)
	if t.Direct && (t.Exit.Mapped || t.Radio == area.LTE) {
		s.Get("direct").Fail("only MSF-U can map addresses, or send multicast or SYNC")
	}
	checkSource(s, t)
	return t
}

// checkSource refuses a source address from which a target's tunnels cannot leave.
func checkSource(s *config.Section, t target.Target) {
	source := t.Exit.Source
	if !source.IsValid() {
		return
	}
	n := s.Get("source")
	destination := t.Exit.Tunnel.Addr()
	switch {
	case t.Direct:
		n.Fail("cannot go with direct: true, since the AS then sends the media itself")
	case source.IsLinkLocalUnicast() && source.Is6():
		n.Fail(fmt.Sprintf("%s is link-local, and so does not name an interface; give a routable address", source))
	case destination.IsValid() && source.Is4() != destination.Is4():
		n.Fail(fmt.Sprintf("%s has another IP version than the address %s", source, destination))
	}
}
