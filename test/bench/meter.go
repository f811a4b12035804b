package bench

//go:generate go tool bpf2go -cc clang-19 -strip llvm-strip-19 -target bpfel -type meter_limit meter src/meter.c -- -Wall -Wextra -Werror -nostdinc -fno-strict-aliasing -mcpu=v3

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"slices"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/msf-gateway/msf/test/lab"
	"github.com/msf-gateway/msf/test/media"
	"github.com/msf-gateway/msf/test/netlab"
)

const (
	loadLink   = "load"
	maxBearers = int(meterMeterLimitMAX_BEARERS)
	// The lab's links at the gateway.
	inLink, outLink = "mb2", "nmb9"
)

// meter sends load from a lab's AS, and counts what arrives at its site A.
//
// An ordinary socket sends bursts with UDP_SEGMENT. They are cut into packets before
// they reach the wire, and each packet is then given to another bearer.
type meter struct {
	objects meterObjects
	// socket is kept from the runtime's poller, which every packet freed would wake.
	socket int
	to     netip.AddrPort
	// bursts holds the load that is selected, a window of it. Each has so many packets.
	bursts  []mmsghdr
	packets int
}

func newMeter(l *lab.Lab) (*meter, error) {
	m := &meter{to: l.Gateway.At(uint16(meterMeterLimitLOAD_PORT))}
	if err := loadMeterObjects(&m.objects, nil); err != nil {
		return nil, fmt.Errorf("load the instruments: %w", err)
	}
	l.Defer(m.objects.Close)
	if err := errors.Join(m.wire(l.AS), attachXDP(l, l.SiteA.Host, lab.SiteLink, m.objects.Receive)); err != nil {
		return nil, err
	}
	return m, l.AS.Do(func() (err error) {
		if m.socket, err = unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		l.Defer(func() error { return unix.Close(m.socket) })
		return errors.Join(unix.Bind(m.socket, &unix.SockaddrInet4{Addr: l.AS.Addr.As4()}),
			unix.Connect(m.socket, &unix.SockaddrInet4{Addr: m.to.Addr().As4(), Port: int(m.to.Port())}))
	})
}

// wire routes the AS's packets through a macvlan that takes no bursts, so that the
// program on the link below sees them one by one.
func (m *meter) wire(as lab.Node) error {
	// Without this a veth hands each packet over by itself, where a NIC's driver polls.
	if err := as.SetSegmentationOffload(lab.SiteLink, false); err != nil {
		return err
	}
	return as.OnLink(lab.SiteLink, func(below netlink.Link) error {
		index := below.Attrs().Index
		cutter := &netlink.Macvlan{LinkAttrs: netlink.NewLinkAttrs(), Mode: netlink.MACVLAN_MODE_VEPA}
		cutter.Name = loadLink
		cutter.ParentIndex = index
		cutter.Flags = net.FlagUp
		if err := as.Netlink.LinkAdd(cutter); err != nil {
			return fmt.Errorf("add a macvlan: %w", err)
		}
		return errors.Join(
			as.Netlink.LinkSetGSOMaxSegs(cutter, 1),
			as.Netlink.RouteAdd(&netlink.Route{LinkIndex: cutter.Index, Scope: netlink.SCOPE_LINK, Table: loadTable, Dst: netlink.NewIPNet(m.to.Addr().AsSlice())}),
			as.Netlink.RuleAdd(udpRule()),
			as.Netlink.QdiscAdd(&netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{LinkIndex: index, Handle: netlink.MakeHandle(0xFFFF, 0), Parent: netlink.HANDLE_CLSACT}}),
			as.Netlink.FilterAdd(&netlink.BpfFilter{
				FilterAttrs: netlink.FilterAttrs{LinkIndex: index, Parent: netlink.HANDLE_MIN_EGRESS, Protocol: unix.ETH_P_ALL, Priority: 1},
				Fd:          m.objects.Spread.FD(), Name: "spread", DirectAction: true,
			}))
	})
}

const loadTable = 100

// udpRule leaves Diameter on the link itself.
func udpRule() *netlink.Rule {
	rule := netlink.NewRule()
	rule.Family = unix.AF_INET
	rule.Table = loadTable
	rule.IPProto = unix.IPPROTO_UDP
	return rule
}

func attachXDP(l *lab.Lab, host *netlab.Host, name string, program *ebpf.Program) error {
	return host.OnLink(name, func(on netlink.Link) error {
		return host.Do(func() error {
			attached, err := link.AttachXDP(link.XDPOptions{Program: program, Interface: on.Attrs().Index, Flags: link.XDPDriverMode})
			if err == nil {
				l.Defer(attached.Close)
			}
			return err
		})
	})
}

// prepare selects the load: bursts of so many payloads of a size, to some ports in a
// shuffled order.
func (m *meter) prepare(ports []uint16, size, burst int, timed bool) error {
	ports = slices.Clone(ports)
	rand.New(rand.NewPCG(1, 2)).Shuffle(len(ports), func(i, j int) { ports[i], ports[j] = ports[j], ports[i] })
	table := make([]byte, 2*maxBearers)
	for i, port := range ports {
		binary.BigEndian.PutUint16(table[2*i:], port)
	}
	const innerHeaders = 28
	voice := netip.AddrPortFrom(lab.Announced().Group, lab.MediaPort)
	payload := media.Packet(netip.AddrPortFrom(lab.Announced().Source, lab.MediaPort), voice, media.Noise(size-innerHeaders, 1))
	m.packets = burst
	m.load(payload)
	var flag uint32
	if timed {
		flag = 1
	}
	o := &m.objects
	return errors.Join(unix.SetsockoptInt(m.socket, unix.SOL_UDP, unix.UDP_SEGMENT, size),
		o.Ports.Set(table), o.Bearers.Set(uint32(len(ports))), o.PayloadLength.Set(uint32(size)), o.Timed.Set(flag), o.DelayCount.Set(uint32(0)))
}

// load makes a payload that of every packet.
func (m *meter) load(payload []byte) {
	vector := &unix.Iovec{Base: &slices.Repeat(payload, m.packets)[0]}
	vector.SetLen(len(payload) * m.packets)
	m.bursts = slices.Repeat([]mmsghdr{{Msghdr: unix.Msghdr{Iov: vector, Iovlen: 1}}}, window/m.packets)
}

// send returns the number of packets.
func (m *meter) send(bursts int) (int, error) {
	n, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(m.socket), uintptr(unsafe.Pointer(&m.bursts[0])), uintptr(bursts), 0, 0, 0)
	if errno != 0 {
		return 0, fmt.Errorf("send load: %w", errno)
	}
	return int(n) * m.packets, nil
}

func (m *meter) delivered() int {
	var n uint64
	_ = m.objects.Delivered.Get(&n) // It fails only for another type.
	return int(n)
}

// await gives up the processor until so many copies have arrived, or none has for a while.
func (m *meter) await(copies int) {
	const patience = 100 * time.Millisecond
	for last, since := m.delivered(), time.Now(); last < copies && time.Since(since) < patience; {
		_, _, _ = unix.RawSyscall(unix.SYS_SCHED_YIELD, 0, 0, 0) // It cannot fail.
		now := m.delivered()
		if now != last {
			last = now
			since = time.Now()
		}
	}
}

// delays returns those of the copies since prepare.
func (m *meter) delays() ([]time.Duration, error) {
	var count uint32
	all := make([]uint32, meterMeterLimitMAX_DELAYS)
	err := errors.Join(m.objects.DelayCount.Get(&count), m.objects.Delays.Get(all))
	delays := make([]time.Duration, count)
	for i := range delays {
		delays[i] = time.Duration(all[i])
	}
	return delays, err
}
