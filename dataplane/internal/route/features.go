package route

import (
	"encoding/binary"
	"fmt"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// xdpFeatures asks the "netdev" netlink family, which Linux has from 6.3, what
// a driver can do. The kernel discards a redirected frame without a word to the
// program if the driver cannot take it, so this is the only warning there is.
type xdpFeatures struct{ family uint16 }

func findXDPFeatures() xdpFeatures {
	family, err := netlink.GenlFamilyGet("netdev")
	if err != nil {
		return xdpFeatures{}
	}
	return xdpFeatures{family.ID}
}

// cannotTransmit says why XDP cannot send on a link, or returns "".
func (f xdpFeatures) cannotTransmit(link netlink.Link) string {
	const transmit = 1 << 2 // NETDEV_XDP_ACT_NDO_XMIT
	name, kind := link.Attrs().Name, link.Type()
	if f.family == 0 {
		if kind == "device" || kind == "veth" {
			return ""
		}
		return fmt.Sprintf("%s is a %s interface, on which XDP cannot send", name, kind)
	}
	switch features, err := f.of(link.Attrs().Index); {
	case err != nil:
		return fmt.Sprintf("the XDP features of %s: %v", name, err)
	case features&transmit != 0:
		return ""
	case kind == "veth":
		return fmt.Sprintf("the peer of veth %s takes no XDP frames; turn GRO on there", name)
	}
	return fmt.Sprintf("the driver of %s does not send XDP frames; some do only with an XDP program attached", name)
}

func (f xdpFeatures) of(index int) (uint64, error) {
	const (
		commandGet   = 1 // NETDEV_CMD_DEV_GET
		attrIndex    = 1 // NETDEV_A_DEV_IFINDEX
		attrFeatures = 3 // NETDEV_A_DEV_XDP_FEATURES
	)
	request := nl.NewNetlinkRequest(int(f.family), 0)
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
