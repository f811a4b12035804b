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
	// drivers keeps their names, since some drivers ask their firmware for the rest of that answer.
	drivers map[identity]string
}

type identity struct {
	index int
	name  string
}

// NewInspector returns one for the process's network namespace.
func NewInspector() (*Inspector, error) {
	handle, err := ethtool.NewEthtool()
	if err != nil {
		return nil, fmt.Errorf("open ethtool: %w", err)
	}
	i := &Inspector{ethtool: handle, drivers: map[identity]string{}}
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
		n.queues, n.cpus = receiveQueues(channels), onlineCPUs()
	}
	return n
}

func (i *Inspector) driverOf(link *route.Link) string {
	if link.Kind == route.KindVeth {
		return route.KindVeth
	}
	id := identity{link.Index, link.Name}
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
		attrs, err := nl.ParseRouteAttrAsMap(answer[min(len(answer), nl.SizeofGenlmsg):])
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
	highest, err := strconv.Atoi(text[strings.LastIndexAny(text, ",-")+1:])
	if err != nil {
		return runtime.NumCPU()
	}
	return highest + 1
}

// Entrance is a NIC on which XDP looks for MB2-U, with what its driver does.
type Entrance struct {
	route.Entrance
	Device NIC
	// Strips means that the driver may remove the outer tag before XDP sees a frame.
	Strips bool
}

// Entrances is [route.View.Entrances], less the NICs that cannot forward what they receive.
func (i *Inspector) Entrances(view *route.View, addr netip.Addr, names []string) (found []Entrance, faults error) {
	candidates, faults := view.Entrances(addr, names)
	for _, candidate := range candidates {
		e := Entrance{Entrance: candidate, Device: i.Inspect(candidate.NIC)}
		if err := e.Device.cannotRedirect(); err != nil {
			faults = errors.Join(faults, err)
			continue
		}
		tags := e.Tags()
		if len(tags) > 0 {
			// The offload of 802.1ad tags is another, which has no flag to ask for.
			e.Strips = tags[0].Protocol != unix.ETH_P_8021Q || stripsTags(e.Device.Name)
		}
		found = append(found, e)
	}
	return found, faults
}

// Unprepared returns the NICs under the named interfaces that may send XDP frames once they have
// a program. It tries a driver that it does not know too. A name that is not there has none.
func (i *Inspector) Unprepared(view *route.View, names []string) (nics []NIC) {
	for _, name := range names {
		link, err := view.LinkByName(name)
		if err != nil {
			continue
		}
		for _, below := range view.SendingNICs(link) {
			device := i.Inspect(below)
			transmission, _ := device.Transmission()
			if transmission == NeedsProgram || !device.reported && !device.HasXDP() && !device.HasProgram {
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
	return callEthtool(name, unsafe.Pointer(&value)) != nil || value.flags&receiveOffload != 0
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
