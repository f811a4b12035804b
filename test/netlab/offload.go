package netlab

import (
	"encoding/binary"
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// Segments returns the control message that has the kernel cut one send into UDP
// datagrams of a size.
func Segments(size int) []byte {
	message := make([]byte, unix.CmsgSpace(2))
	header := (*unix.Cmsghdr)(unsafe.Pointer(&message[0]))
	header.Level = unix.SOL_UDP
	header.Type = unix.UDP_SEGMENT
	header.SetLen(unix.CmsgLen(2))
	binary.NativeEndian.PutUint16(message[unix.CmsgLen(0):], uint16(size))
	return message
}

// SetGRO turns generic receive offload on or off.
func (h *Host) SetGRO(name string, on bool) error {
	return h.ethtoolSwitch(name, unix.ETHTOOL_SGRO, on)
}

// SetChecksumOffload turns transmit checksum offload on or off.
func (h *Host) SetChecksumOffload(name string, on bool) error {
	return h.ethtoolSwitch(name, unix.ETHTOOL_STXCSUM, on)
}

// SetSegmentationOffload turns TCP segmentation offload on or off. Only without it does
// a veth's peer merge what it receives, as a NIC's driver would.
func (h *Host) SetSegmentationOffload(name string, on bool) error {
	return h.ethtoolSwitch(name, unix.ETHTOOL_STSO, on)
}

// SetTagOffload turns the offload of VLAN tags on or off, in both directions.
func (h *Host) SetTagOffload(name string, on bool) error {
	const transmit, receive = 1 << 7, 1 << 8 // ETH_FLAG_TXVLAN, ETH_FLAG_RXVLAN
	if on {
		return h.ethtoolSet(name, unix.ETHTOOL_SFLAGS, transmit|receive)
	}
	return h.ethtoolSet(name, unix.ETHTOOL_SFLAGS, 0)
}

func (h *Host) ethtoolSwitch(name string, command uint32, on bool) error {
	if on {
		return h.ethtoolSet(name, command, 1)
	}
	return h.ethtoolSet(name, command, 0)
}

// SetQueues gives a link so many queues in each direction.
func (h *Host) SetQueues(name string, n uint32) error {
	// These are the places of cmd, rx_count and tx_count in struct ethtool_channels.
	const cmd, rxCount, txCount = 0, 5, 6
	channels := [9]uint32{cmd: unix.ETHTOOL_SCHANNELS, rxCount: n, txCount: n}
	return h.ethtoolCall(name, unsafe.Pointer(&channels))
}

func (h *Host) ethtoolSet(name string, command, data uint32) error {
	return h.ethtoolCall(name, unsafe.Pointer(&[2]uint32{command, data}))
}

func (h *Host) ethtoolCall(name string, argument unsafe.Pointer) error {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [16]byte
	}{data: argument}
	copy(request.name[:unix.IFNAMSIZ-1], name)
	return h.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		_, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request)))
		if errno != 0 {
			return fmt.Errorf("set an offload of %s: %w", name, errno)
		}
		return nil
	})
}
