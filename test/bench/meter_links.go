package bench

import (
	"fmt"
	"net"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/netlab"
)

// wire routes the AS's packets through a macvlan that takes no bursts, so that the
// program on the link below sees them one by one.
func (m *meter) wire(as lab.Node) error {
	// Without this a veth hands each packet over by itself, where a NIC's driver polls.
	if err := as.SetSegmentationOffload(lab.SiteLink, false); err != nil {
		return err
	}
	return as.OnLink(lab.SiteLink, func(below netlink.Link) error {
		if err := m.addMacvlan(as.Netlink, below.Attrs().Index); err != nil {
			return err
		}
		return m.attachSpread(as.Netlink, below.Attrs().Index)
	})
}

// addMacvlan adds the link that cuts bursts into packets, and routes the load through it.
func (m *meter) addMacvlan(handle *netlink.Handle, parentIndex int) error {
	macvlan := &netlink.Macvlan{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.MACVLAN_MODE_VEPA}
	macvlan.Name = loadLink
	macvlan.ParentIndex = parentIndex
	macvlan.Flags = net.FlagUp
	if err := handle.LinkAdd(macvlan); err != nil {
		return fmt.Errorf("add a macvlan: %w", err)
	}
	if err := handle.LinkSetGSOMaxSegs(macvlan, 1); err != nil {
		return err
	}

	route := &netlink.Route{
		LinkIndex: macvlan.Index,
		Scope:     netlink.SCOPE_LINK,
		Table:     loadTable,
		Dst:       netlink.NewIPNet(m.to.Addr().AsSlice()),
	}
	if err := handle.RouteAdd(route); err != nil {
		return err
	}
	return handle.RuleAdd(udpRule())
}

// attachSpread runs the program that gives each packet to the next bearer, at a link's egress.
func (m *meter) attachSpread(handle *netlink.Handle, index int) error {
	qdisc := netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xFFFF, 0), Parent: netlink.HANDLE_CLSACT}
	if err := handle.QdiscAdd(&netlink.Clsact{QdiscAttrs: qdisc}); err != nil {
		return err
	}
	return handle.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: index,
			Parent:    netlink.HANDLE_MIN_EGRESS,
			Protocol:  unix.ETH_P_ALL,
			Priority:  1,
		},
		Fd:           m.objects.Spread.FD(),
		Name:         "spread",
		DirectAction: true,
	})
}

// loadTable is the routing table that leads through the macvlan.
const loadTable = 100

// udpRule sends only UDP to loadTable, so that Diameter stays on the link itself.
func udpRule() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family = unix.AF_INET
	rule.Table = loadTable
	rule.IPProto = unix.IPPROTO_UDP
	return rule
}

func attachXDP(l *lab.Lab, host *netlab.Host, name string, program *ebpf.Program) error {
	return host.OnLink(name, func(on netlink.Link) error {
		options := link.XDPOptions{Program: program, Interface: on.Attrs().Index, Flags: link.XDPDriverMode}
		return host.Do(func() error {
			attached, err := link.AttachXDP(options)
			if err != nil {
				return err
			}
			l.Defer(attached.Close)
			return nil
		})
	})
}
