package nic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"runtime"
	"strconv"
	"strings"
	"unsafe"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/dataplane/internal/route"
)

// Inspector asks the kernel about NICs, and changes nothing. It serves one caller at a time.
type Inspector struct {
	ethtool *ethtool.Ethtool
	// family is the ID of the netlink family "netdev", or 0 before Linux 6.3.
	family uint16
	// drivers caches the name of each link's driver, since some drivers ask their firmware for the rest of that answer.
	drivers map[linkKey]string
}

type linkKey struct {
	index int
	name  string
}

// NewInspector returns an inspector for the process's network namespace.
func NewInspector() (*Inspector, error) {
	handle, err := ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("open ethtool: %w", err)
	}
	i := &Inspector{ethtool: handle, drivers: map[linkKey]string{}}
	if family, err := netlink.GenlFamilyGet("netdev"); err == nil {
		i.family = family.ID
	}
	return i, nil
}

// Close releases its socket.
func (i *Inspector) Close() { i.ethtool.Close() }

// Inspect describes a link for which [route.Link.IsNIC] holds.
func (i *Inspector) Inspect(link *route.Link) NIC {
	n := NIC{Link: link, Driver: i.driverOf(link), reported: i.family != 0}
	n.traits = traitsOf(n.Driver)
	if n.reported {
		n.features, n.err = i.featuresOf(link.Index)
	}
	if n.traits.queuePerCPU && n.err == nil {
		var channels ethtool.Channels
		channels, n.err = i.ethtool.GetChannels(link.Name)
		n.queues = receiveQueues(channels)
		n.cpus = onlineCPUs()
	}
	return n
}

func (i *Inspector) driverOf(link *route.Link) string {
	if link.Kind == route.KindVeth {
		return route.KindVeth
	}
	id := linkKey{index: link.Index, name: link.Name}
	if i.drivers[id] == "" {
		name, err := i.ethtool.DriverName(link.Name)
		if err != nil {
			return "unknown"
		}
		i.drivers[id] = name
	}
	return i.drivers[id]
}

func (i *Inspector) featuresOf(index int) (features, error) {
	const (
		commandGet, version = 1, 1 // NETDEV_CMD_DEV_GET
		attrIndex           = 1    // NETDEV_A_DEV_IFINDEX
		attrFeatures        = 3    // NETDEV_A_DEV_XDP_FEATURES
	)
	request := nl.NewNetlinkRequest(int(i.family), 0)
	request.AddRawData([]byte{commandGet, version, 0, 0})
	request.AddRawData(nl.NewRtAttr(attrIndex, nl.Uint32Attr(uint32(index))).Serialize())
	answers, err := request.Execute(unix.NETLINK_GENERIC, 0)
	if err != nil {
		return 0, err
	}
	for _, answer := range answers {
		afterHeader := answer[min(len(answer), nl.SizeofGenlmsg):]
		attrs, err := nl.ParseRouteAttrAsMap(afterHeader)
		value := attrs[attrFeatures].Value
		if err == nil && len(value) == 8 {
			return features(binary.NativeEndian.Uint64(value)), nil
		}
	}
	return 0, errors.New("the kernel's answer has no features")
}

func receiveQueues(channels ethtool.Channels) int {
	return int(channels.CombinedCount + channels.RxCount)
}

// onlineCPUs returns one more than the highest number of a CPU. The process may be confined to fewer.
func onlineCPUs() int {
	list, _ := os.ReadFile("/sys/devices/system/cpu/online") // Such as "0-3,6".
	text := strings.TrimSpace(string(list))
	lastNumber := text[strings.LastIndexAny(text, ",-")+1:]
	highest, err := strconv.Atoi(lastNumber)
	if err != nil {
		return runtime.NumCPU()
	}
	return highest + 1
}

// IngressNIC is a NIC on which XDP looks for MB2-U, with what its driver does.
type IngressNIC struct {
	route.IngressNIC
	Device NIC
	// StripsTag means that the driver may remove the outer tag before XDP sees a frame.
	StripsTag bool
	// ForAddr6 means that it is listed for the IPv6 address that goes with an IPv4 MB2-U address.
	ForAddr6 bool
}

// IngressNICs is [route.View.IngressNICs], less the NICs that cannot forward what they receive.
func (i *Inspector) IngressNICs(view *route.View, addr netip.Addr, names []string) ([]IngressNIC, error) {
	candidates, faults := view.IngressNICs(addr, names)
	var usable []IngressNIC
	for _, candidate := range candidates {
		ingress := IngressNIC{IngressNIC: candidate, Device: i.Inspect(candidate.NIC)}
		if err := ingress.Device.cannotRedirect(); err != nil {
			faults = errors.Join(faults, err)
			continue
		}
		tags := ingress.Tags()
		if len(tags) > 0 {
			// 802.1ad tags have an offload of their own, and there is no flag by which to ask for it.
			ingress.StripsTag = tags[0].Protocol != unix.ETH_P_8021Q || stripsTags(ingress.Device.Name)
		}
		usable = append(usable, ingress)
	}
	return usable, faults
}

// IngressNICs6 is [Inspector.IngressNICs] for the IPv6 address that goes with an IPv4 MB2-U address.
func (i *Inspector) IngressNICs6(view *route.View, addr netip.Addr, names []string) ([]IngressNIC, error) {
	nics, faults := i.IngressNICs(view, addr, names)
	for n := range nics {
		nics[n].ForAddr6 = true
	}
	return nics, faults
}

// NeedingProgram returns the NICs under the named interfaces that may send XDP frames once they have
// a program. That includes those whose driver is unknown. It skips a name that no interface has.
func (i *Inspector) NeedingProgram(view *route.View, names []string) (nics []NIC) {
	for _, name := range names {
		link, err := view.LinkByName(name)
		if err != nil {
			continue
		}
		for _, below := range view.SendingNICs(link) {
			device := i.Inspect(below)
			transmission, _ := device.Transmission()
			isUnknown := !device.reported && !device.HasXDP() && !device.HasProgram
			if transmission == NeedsProgram || isUnknown {
				nics = append(nics, device)
			}
		}
	}
	return nics
}

// stripsTags reports whether a driver's rx-vlan-offload is on, or may be.
func stripsTags(name string) bool {
	const receiveOffload = 1 << 8 // ETH_FLAG_RXVLAN
	value := struct{ command, flags uint32 }{command: unix.ETHTOOL_GFLAGS}
	err := callEthtool(name, unsafe.Pointer(&value))
	return err != nil || value.flags&receiveOffload != 0
}

// callEthtool is for the commands that the library lacks.
func callEthtool(name string, command unsafe.Pointer) error {
	request := struct {
		name    [unix.IFNAMSIZ]byte
		command unsafe.Pointer
		_       [16]byte
	}{command: command}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
	if errno != 0 {
		return errno
	}
	return nil
}
