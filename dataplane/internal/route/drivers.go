package route

import (
	"encoding/binary"
	"fmt"
	"maps"
	"unsafe"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// The features of a driver, as in enum netdev_xdp_act.
const (
	featureBasic    = 1 << 0
	featureRedirect = 1 << 1
	featureTransmit = 1 << 2
)

// Probe has XDP send one frame from mac to mac on an interface, and reports whether
// its driver took it.
type Probe func(index int, mac [6]byte) (bool, error)

// drivers knows what each can do. The kernel discards a redirected frame without a
// word to the program if the driver cannot take it, so that must be known first.
// From Linux 6.3 the "netdev" netlink family says; before, only a probe shows.
type drivers struct {
	family uint16
	probe  Probe
	probed map[int]bool
}

func findDrivers() drivers {
	d := drivers{probed: map[int]bool{}}
	if family, err := netlink.GenlFamilyGet("netdev"); err == nil {
		d.family = family.ID
	}
	return d
}

// Recheck makes the resolver probe again the interfaces that failed, or with all
// every one.
func (r *Resolver) Recheck(all bool) {
	maps.DeleteFunc(r.drivers.probed, func(_ int, sends bool) bool { return all || !sends })
}

// cannotRedirect returns why an XDP program on the link could forward nothing.
func (d *drivers) cannotRedirect(link netlink.Link) error {
	if d.family == 0 {
		return nil
	}
	// With no XDP at all, attaching says so.
	if features, err := d.features(link.Attrs().Index); err == nil && features&(featureBasic|featureRedirect) == featureBasic {
		return fmt.Errorf("%s: its driver has XDP, but cannot redirect frames", link.Attrs().Name)
	}
	return nil
}

// cannotTransmit says why XDP cannot send on a link, or returns "".
func (d *drivers) cannotTransmit(link netlink.Link) string {
	name, kind := link.Attrs().Name, link.Type()
	switch sends, err := d.sends(link); {
	case err != nil:
		return fmt.Sprintf("cannot tell whether %s sends XDP frames: %v", name, err)
	case sends:
		return ""
	case kind == "veth":
		return fmt.Sprintf("the peer of veth %s takes no XDP frames; turn GRO on there", name)
	case kind == "device":
		return fmt.Sprintf("the driver of %s does not send XDP frames; some do once the interface is in xdp.interfaces", name)
	}
	return fmt.Sprintf("%s is a %s interface, on which XDP cannot send", name, kind)
}

func (d *drivers) sends(link netlink.Link) (_ bool, err error) {
	attrs := link.Attrs()
	if d.family != 0 {
		features, err := d.features(attrs.Index)
		return features&featureTransmit != 0, err
	}
	sends, known := d.probed[attrs.Index]
	if !known {
		var mac [6]byte
		copy(mac[:], attrs.HardwareAddr)
		if sends, err = d.probe(attrs.Index, mac); err == nil {
			d.probed[attrs.Index] = sends
		}
	}
	return sends, err
}

// stripsTags reports whether a driver's rx-vlan-offload is on, or may be.
func stripsTags(name string) bool {
	const receiveOffload = 1 << 8 // ETH_FLAG_RXVLAN
	value := struct{ command, flags uint32 }{command: unix.ETHTOOL_GFLAGS}
	request := struct {
		name  [unix.IFNAMSIZ]byte
		value unsafe.Pointer
		_     [16]byte
	}{value: unsafe.Pointer(&value)}
	copy(request.name[:], name)
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return true
	}
	defer unix.Close(fd)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	return errno != 0 || value.flags&receiveOffload != 0
}

func (d *drivers) features(index int) (uint64, error) {
	const (
		commandGet   = 1 // NETDEV_CMD_DEV_GET
		attrIndex    = 1 // NETDEV_A_DEV_IFINDEX
		attrFeatures = 3 // NETDEV_A_DEV_XDP_FEATURES
	)
	request := nl.NewNetlinkRequest(int(d.family), 0)
	request.AddRawData([]byte{commandGet, 1, 0, 0})
	request.AddRawData(nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(index))).Serialize())
	answers, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil || len(answers) == 0 || len(answers[0]) < nl.SizeofGenlmsg {
		return 0, err
	}
	attrs, err := nl.ParseRouteAttrAsMap(answers[0][nl.SizeofGenlmsg:])
	if value := attrs[attrFeatures].Value; len(value) == 8 {
		return binary.NativeEndian.Uint64(value), nil
	}
	return 0, err
}
