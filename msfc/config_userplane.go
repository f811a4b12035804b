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
	// unmarked stands for the DSCP "off".
	unmarked = -1
)

func (c *Config) readUserPlane(top *config.Section) {
	c.readPFCP(top.Get("pfcp").Section())
	c.userPlane.Mapping = config.Mapping(top.Get("mapping").Section())
}

func (c *Config) readPFCP(s *config.Section) {
	options := &c.userPlane
	nodes := s.Get("user_planes")
	options.Listen = config.Value(s.Get("listen"), config.AddrPort, netip.AddrPort{})
	parseTimeout := config.Duration(10*time.Millisecond, pfcp.MaxTimeout)
	options.Timeout = config.Value(s.Get("timeout"), parseTimeout, 500*time.Millisecond)
	parseHeartbeat := config.Duration(100*time.Millisecond, time.Minute)
	options.Heartbeat = config.Value(s.Get("heartbeat"), parseHeartbeat, time.Second)
	options.Police = config.Value(s.Get("policing"), config.Bool, true)
	options.Marking = readMarking(s.Get("marking"))

	options.SpareAfter = config.Value(s.Get("spare_after"), config.Duration(0, time.Hour), time.Second)
	options.GiveUp = config.Value(s.Get("give_up"), durationOrOff(time.Second, model.MaxLifetime), 30*time.Second)
	if options.GiveUp > 0 && options.GiveUp <= options.SpareAfter {
		s.Get("give_up").Fail(fmt.Sprintf("must be longer than pfcp.spare_after, which is %s, "+
			"or bearers would end that a spare could take", options.SpareAfter))
	}

	items := nodes.List(maxUserPlanes)
	options.Nodes = c.readUserPlaneNodes(items)
	if len(items) > 0 {
		s.Need("listen")
	}
}

// readUserPlaneNodes reads items that are each an address, or a section with an address and SAIs.
func (c *Config) readUserPlaneNodes(items []config.Node) []userplane.NodeOptions {
	var nodes []userplane.NodeOptions
	addresses := config.Unique[netip.AddrPort]{}
	for _, item := range items {
		var node userplane.NodeOptions
		address := item
		if item.IsSection() {
			section := item.Section()
			address = section.Need("address")
			node.SAIs = c.readSAIs(section.Get("sais"))
		}

		var valid bool
		node.Addr, valid = config.Lookup(address, c.parseUserPlane)
		if valid && addresses.Add(address, node.Addr) {
			nodes = append(nodes, node)
		}
	}
	return nodes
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

// readMarking applies some rows to the default DSCP of each QCI. A row without qcis is for every
// QCI that no other row names.
func readMarking(n config.Node) userplane.Marking {
	marking := userplane.DefaultMarking()
	named := config.Unique[uint8]{}
	defaultRow := config.Unique[string]{}
	for _, item := range n.List(maxQCI) {
		row := item.Section()
		dscp := config.Value(row.Need("dscp"), parseDSCP, 0)
		list := row.Get("qcis")
		qcis := config.Values(list, maxQCI, config.Number[uint8](1, maxQCI))
		for _, qci := range qcis {
			named.Add(list, qci)
		}
		if !list.IsSet() && defaultRow.Add(item, "a row without qcis") {
			qcis = append(qcis, qcisOtherThan(named)...)
		}
		setDSCP(marking, qcis, dscp)
	}
	return marking
}

func qcisOtherThan(named config.Unique[uint8]) []uint8 {
	var others []uint8
	for qci := range uint8(maxQCI + 1) {
		if _, isNamed := named[qci]; !isNamed {
			others = append(others, qci)
		}
	}
	return others
}

func setDSCP(marking userplane.Marking, qcis []uint8, dscp int) {
	for _, qci := range qcis {
		if dscp == unmarked {
			delete(marking, qci)
		} else {
			marking[qci] = uint8(dscp)
		}
	}
}

// dscpNames returns the names of RFC 2474 (CS), RFC 2597 (AF) and RFC 3246 (EF) in lower case, and "off".
func dscpNames() map[string]int {
	names := map[string]int{"off": unmarked, "ef": 46}
	for class := range 8 {
		names[fmt.Sprintf("cs%d", class)] = 8 * class
	}
	for class := 1; class <= 4; class++ {
		for dropPrecedence := 1; dropPrecedence <= 3; dropPrecedence++ {
			names[fmt.Sprintf("af%d%d", class, dropPrecedence)] = 8*class + 2*dropPrecedence
		}
	}
	return names
}

// parseDSCP reads a number or a name.
func parseDSCP(text string) (int, error) {
	if dscp, found := dscpNames()[strings.ToLower(text)]; found {
		return dscp, nil
	}
	dscp, err := config.Number(0, 63)(text)
	if err != nil {
		return 0, fmt.Errorf("%q is not a DSCP; want 0 to 63, a name such as EF, AF41 or CS5, or off", text)
	}
	return dscp, nil
}
