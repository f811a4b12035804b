package msfc

import (
	"fmt"
	"net/netip"
	"strings"
	"time"

	"github.com/msf-gateway/msf/internal/config"
	"github.com/msf-gateway/msf/internal/pfcp"
	"github.com/msf-gateway/msf/msfc/internal/model"
	"github.com/msf-gateway/msf/msfc/internal/userplane"
)

const (
	maxUserPlanes = 64
	maxQCI        = 254
	unmarked      = -1
)

func (c *Config) readUserPlane(top *config.Section) {
	c.readPFCP(top.Get("pfcp").Section())
	c.userPlane.Mapping = config.Mapping(top.Get("mapping").Section())
}

func (c *Config) readPFCP(s *config.Section) {
	o := &c.userPlane
	nodes := s.Get("user_planes")
	o.Listen = config.Value(s.Get("listen"), config.AddrPort, netip.AddrPort{})
	o.Timeout = config.Value(s.Get("timeout"), config.Duration(10*time.Millisecond, pfcp.MaxTimeout), 500*time.Millisecond)
	o.Heartbeat = config.Value(s.Get("heartbeat"), config.Duration(100*time.Millisecond, time.Minute), time.Second)
	o.Police = config.Value(s.Get("policing"), config.Bool, true)
	o.Marking = readMarking(s.Get("marking"))
	o.SpareAfter = config.Value(s.Get("spare_after"), config.Duration(0, time.Hour), time.Second)
	o.GiveUp = config.Value(s.Get("give_up"), config.OrOff(config.Duration(time.Second, model.MaxLifetime)), 30*time.Second)
	if o.GiveUp > 0 && o.GiveUp <= o.SpareAfter {
		s.Get("give_up").Fail(fmt.Sprintf("must be longer than pfcp.spare_after, which is %s, or bearers would end that a spare could take", o.SpareAfter))
	}
	addresses := config.Unique[netip.AddrPort]{}
	for _, item := range nodes.List(maxUserPlanes) {
		var node userplane.NodeOptions
		if item.IsSection() {
			section := item.Section()
			item, node.SAIs = section.Need("address"), c.readSAIs(section.Get("sais"))
		}
		var valid bool
		node.Addr, valid = config.Lookup(item, c.parseUserPlane)
		if valid && addresses.Add(item, node.Addr) {
			o.Nodes = append(o.Nodes, node)
		}
	}
	if len(nodes.List(maxUserPlanes)) > 0 {
		s.Need("listen")
	}
}

func (c *Config) parseUserPlane(text string) (netip.AddrPort, error) {
	node, err := config.AddrPort(text)
	listen := c.userPlane.Listen
	switch {
	case err != nil || !listen.IsValid():
	case node == listen:
		err = fmt.Errorf("%s is pfcp.listen; give MSF-U an address of its own", node)
	case node.Addr().Is4() != listen.Addr().Is4():
		err = fmt.Errorf("%s cannot be reached from pfcp.listen, which has the other IP version", node)
	}
	return node, err
}

// readMarking changes the default marking by some rows. One without qcis is for every
// QCI that no other names.
func readMarking(n config.Node) userplane.Marking {
	marking := userplane.DefaultMarking()
	named := config.Unique[uint8]{}
	general := config.Unique[string]{}
	for _, item := range n.List(maxQCI) {
		row := item.Section()
		dscp := config.Value(row.Need("dscp"), parseDSCP, 0)
		list := row.Get("qcis")
		qcis := config.Values(list, maxQCI, config.Number[uint8](1, maxQCI))
		for _, qci := range qcis {
			named.Add(list, qci)
		}
		if !list.IsSet() && general.Add(item, "a row without qcis") {
			for qci := range uint8(maxQCI + 1) {
				if _, taken := named[qci]; !taken {
					qcis = append(qcis, qci)
				}
			}
		}
		for _, qci := range qcis {
			marking[qci] = uint8(dscp)
			if dscp == unmarked {
				delete(marking, qci)
			}
		}
	}
	return marking
}

// parseDSCP reads a number, a name of RFC 2474, RFC 2597 or RFC 3246, or "off".
func parseDSCP(text string) (int, error) {
	names := map[string]int{"off": unmarked, "ef": 46}
	for class := range 8 {
		names[fmt.Sprint("cs", class)] = 8 * class
		for drop := 1; drop <= 3 && class >= 1 && class <= 4; drop++ {
			names[fmt.Sprintf("af%d%d", class, drop)] = 8*class + 2*drop
		}
	}
	if dscp, found := names[strings.ToLower(text)]; found {
		return dscp, nil
	}
	dscp, err := config.Number(0, 63)(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a DSCP; want 0 to 63, a name such as EF, AF41 or CS5, or off", text)
	}
	return dscp, nil
}
