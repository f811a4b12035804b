//go:build vm

package hosts

import (
	"bytes"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"

	"github.com/msf-gateway/msf/test/check"
	"github.com/msf-gateway/msf/test/guest"
	"github.com/msf-gateway/msf/test/lab"
)

// cable joins the gateway, with a NIC of some model, to another host. Both ends are left down.
func (r *rig) cable(model, name string, far lab.Node, farName string) {
	r.Helper()
	used := slices.Collect(maps.Values(r.cables))
	for _, cable := range guest.Cables() {
		if cable.Model == model && !slices.Contains(used, cable) {
			r.cables[name] = cable
			r.take(cable.Near(), r.Gateway, name)
			r.take(cable.Far(), far, farName)
			return
		}
	}
	r.Fatalf("the guest has no other %s", model)
}

// take moves a NIC into a host. The kernel gives it back a moment after the last test's host is gone.
func (r *rig) take(end guest.End, host lab.Node, name string) {
	r.Helper()
	var nic netlink.Link
	check.Eventually(r, fmt.Sprint("the NIC ", end.MAC, " is free"), func() bool {
		links, _ := netlink.LinkList() // It is read again.
		for _, link := range links {
			if bytes.Equal(link.Attrs().PermHWAddr, end.MAC) {
				nic = link
			}
		}
		return nic != nil
	})
	check.OK(r, netlink.LinkSetHardwareAddr(nic, end.MAC))
	check.OK(r, netlink.LinkSetMTU(nic, 1500))
	check.OK(r, netlink.LinkSetName(nic, "moving"))
	check.OK(r, host.Adopt(nic))
	r.run(host, "ip link set moving name "+name)
}

// address brings both ends of a link up, with the gateway as address 1 of the far host's network.
func (r *rig) address(name string, far lab.Node, farName string) {
	r.Helper()
	near := netip.PrefixFrom(far.Addr, 24).Masked().Addr().Next()
	r.run(r.Gateway, fmt.Sprintf("ip address add %s/24 dev %s\n ip link set %[2]s up", near, name))
	r.run(far, fmt.Sprintf("ip address add %s/24 dev %s\n ip link set %[2]s up", far.Addr, farName))
	r.awaitLink(name, true)
}

func (r *rig) awaitLink(name string, up bool) {
	r.Helper()
	check.Eventually(r, fmt.Sprint(name, " is up: ", up), func() bool {
		return strings.Contains(r.run(r.Gateway, "ip link show "+name), "LOWER_UP") == up
	})
}

// link makes a working link of one cable.
func (r *rig) link(model, name string, far lab.Node) {
	r.Helper()
	r.cable(model, name, far, lab.SiteLink)
	r.address(name, far, lab.SiteLink)
}

// bond joins the gateway to a host by a bond, whose slaves are called NAME0 and NAME1. The first
// is the active one. The far end is what such a bond expects of a switch. It is left without addresses.
func (r *rig) bond(mode, name string, far lab.Node, models ...string) {
	r.Helper()
	options := "miimon 100 xmit_hash_policy layer3+4"
	if mode == "802.3ad" {
		options += " lacp_rate fast"
	}
	r.run(r.Gateway, fmt.Sprintf("ip link add %s type bond mode %s %s", name, mode, options))
	switch mode {
	case "active-backup":
		// It forgets every address at once, and so floods each frame to both slaves.
		r.run(far, "ip link add eth0 type bridge ageing_time 0")
	case "balance-tlb", "balance-alb":
		r.run(far, "ip link add eth0 type bridge")
	case "broadcast":
		r.run(far, "ip link add eth0 type bond mode active-backup miimon 100")
	default:
		r.run(far, fmt.Sprintf("ip link add eth0 type bond mode %s %s", mode, options))
	}
	r.run(r.Gateway, "ip link set "+name+" up")
	r.run(far, "ip link set eth0 up")
	for i, model := range models {
		slave := fmt.Sprint(name, i)
		port := fmt.Sprint("port", i)
		r.cable(model, slave, far, port)
		r.run(far, fmt.Sprintf("ip link set %s master eth0\n ip link set %[1]s up", port))
		r.run(r.Gateway, fmt.Sprintf("ip link set %s master %s", slave, name))
		r.awaitSlave(slave)
	}
}

func (r *rig) awaitSlave(name string) {
	r.Helper()
	check.Eventually(r, "the bond has found that "+name+" works", func() bool {
		return strings.Contains(r.run(r.Gateway, "ip -details link show "+name), "mii_status UP")
	})
}

// vlan gives a link's addresses to a VLAN on top of it.
func (r *rig) vlan(name string, far lab.Node, id int) {
	r.Helper()
	add := "ip link set %[1]s up\n ip link add link %[1]s name %[1]s.%[2]d type vlan id %[2]d"
	r.run(r.Gateway, fmt.Sprintf(add, name, id))
	r.run(far, fmt.Sprintf(add, lab.SiteLink, id))
	r.address(fmt.Sprint(name, ".", id), far, fmt.Sprint(lab.SiteLink, ".", id))
}

func (r *rig) setPlugged(name string, plugged bool) {
	r.Helper()
	check.OK(r, r.cables[name].SetPlugged(plugged))
	r.awaitLink(name, plugged)
}
