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

// addCable joins the gateway, with a NIC of some model, to another host. Both ends are left down.
func (r *rig) addCable(model, name string, far lab.Node, farName string) {
	r.Helper()
	used := slices.Collect(maps.Values(r.cables))
	for _, cable := range guest.Cables() {
		if cable.Model == model && !slices.Contains(used, cable) {
			r.cables[name] = cable
			r.moveNIC(cable.Near(), r.Gateway, name)
			r.moveNIC(cable.Far(), far, farName)
			return
		}
	}
	r.Fatalf("the guest has no other %s", model)
}

// moveNIC moves a NIC into a host. The kernel gives it back a moment after the last test's host is gone.
func (r *rig) moveNIC(end guest.End, host lab.Node, name string) {
	r.Helper()
	var nic netlink.Link
	check.Eventually(r, fmt.Sprint("the NIC ", end.MAC, " is free"), func() bool {
		links, _ := netlink.LinkList() // After a failure, the next try reads the list again.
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

// addAddresses brings both ends of a link up, with the gateway as address 1 of the far host's network.
func (r *rig) addAddresses(name string, far lab.Node, farName string) {
	r.Helper()
	near := netip.PrefixFrom(far.Addr, 24).Masked().Addr().Next()
	r.addAddressAndSetUp(r.Gateway, name, near)
	r.addAddressAndSetUp(far, farName, far.Addr)
	r.awaitLink(name, true)
}

func (r *rig) addAddressAndSetUp(host lab.Node, link string, addr netip.Addr) {
	r.Helper()
	r.run(host, fmt.Sprintf("ip address add %s/24 dev %s", addr, link))
	r.run(host, "ip link set "+link+" up")
}

func (r *rig) awaitLink(name string, up bool) {
	r.Helper()
	check.Eventually(r, fmt.Sprint(name, " is up: ", up), func() bool {
		return strings.Contains(r.run(r.Gateway, "ip link show "+name), "LOWER_UP") == up
	})
}

// addLink makes a working link of one cable.
func (r *rig) addLink(model, name string, far lab.Node) {
	r.Helper()
	r.addCable(model, name, far, lab.SiteLink)
	r.addAddresses(name, far, lab.SiteLink)
}

// addBond joins the gateway to a host by a bond, whose slaves are called NAME0 and NAME1. The first
// is the active one. The far end acts as such a bond expects of a switch. Neither end gets an address.
func (r *rig) addBond(mode, name string, far lab.Node, models ...string) {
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
		r.addCable(model, slave, far, port)
		r.run(far, "ip link set "+port+" master eth0", "ip link set "+port+" up")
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

// addVLAN gives a link's addresses to a VLAN on top of it.
func (r *rig) addVLAN(name string, far lab.Node, id int) {
	r.Helper()
	nearVLAN := r.addVLANDevice(r.Gateway, name, id)
	farVLAN := r.addVLANDevice(far, lab.SiteLink, id)
	r.addAddresses(nearVLAN, far, farVLAN)
}

// addVLANDevice returns the name of the new device.
func (r *rig) addVLANDevice(host lab.Node, link string, id int) string {
	r.Helper()
	vlan := fmt.Sprintf("%s.%d", link, id)
	r.run(host, "ip link set "+link+" up")
	r.run(host, fmt.Sprintf("ip link add link %s name %s type vlan id %d", link, vlan, id))
	return vlan
}

func (r *rig) setPlugged(name string, plugged bool) {
	r.Helper()
	check.OK(r, r.cables[name].SetPlugged(plugged))
	r.awaitLink(name, plugged)
}
